"""Numbers and names as the terminal, the plots and the page all write them."""


def counted(count: int, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "row"), counted(1500, "row")
    ('1 row', '1,500 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """A share, never rounded to none or all.

    >>> percent(0.314), percent(0.0004), percent(0.9996), percent(0)
    ('31%', '0.04%', '>99%', '0%')
    """
    if 0 < share < 0.01:
        return f"{100 * share:.1g}%" if share >= 1e-4 else "<0.01%"
    return ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"
