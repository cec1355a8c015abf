"""The works that a methods paragraph may cite, each under its citation."""

REFERENCES = {
    "Chernozhukov et al., 2018": (
        "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J (2018). "
        "Double/debiased machine learning for treatment and structural parameters. The "
        "Econometrics Journal 21(1), C1–C68."
    ),
    "Chernozhukov et al., 2022": (
        "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V (2022). Long story short: "
        "omitted variable bias in causal machine learning. NBER Working Paper 30302."
    ),
    "Cochran, 1954": (
        "Cochran WG (1954). The combination of estimates from different experiments. Biometrics "
        "10(1), 101–129."
    ),
    "Crump et al., 2009": (
        "Crump RK, Hotz VJ, Imbens GW, Mitnik OA (2009). Dealing with limited overlap in "
        "estimation of average treatment effects. Biometrika 96(1), 187–199."
    ),
    "Deng et al., 2018": (
        "Deng A, Knoblich U, Lu J (2018). Applying the delta method in metric analytics: a "
        "practical guide with novel ideas. Proceedings of the 24th ACM SIGKDD International "
        "Conference on Knowledge Discovery and Data Mining, 233–242."
    ),
    "Fieller, 1954": (
        "Fieller EC (1954). Some problems in interval estimation. Journal of the Royal Statistical "
        "Society, Series B 16(2), 175–185."
    ),
    "Huang et al., 2021": (
        "Huang Y, Leung CH, Wu Q, Yan X (2021). Robust orthogonal machine learning of treatment "
        "effects. arXiv:2103.11869."
    ),
    "Li and Li, 2019": (
        "Li F, Li F (2019). Propensity score weighting for causal inference with multiple "
        "treatments. The Annals of Applied Statistics 13(4), 2389–2415."
    ),
    "Lipsitch et al., 2010": (
        "Lipsitch M, Tchetgen Tchetgen E, Cohen T (2010). Negative controls: a tool for detecting "
        "confounding and bias in observational studies. Epidemiology 21(3), 383–388."
    ),
    "Robins et al., 1994": (
        "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients when some "
        "regressors are not always observed. Journal of the American Statistical Association "
        "89(427), 846–866."
    ),
    "Rubin, 1987": (
        "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley."
    ),
    "Semenova and Chernozhukov, 2021": (
        "Semenova V, Chernozhukov V (2021). Debiased machine learning of conditional average "
        "treatment effects and other causal functions. The Econometrics Journal 24(2), 264–289."
    ),
    "Shi et al., 2019": (
        "Shi C, Blei DM, Veitch V (2019). Adapting neural networks for the estimation of "
        "treatment effects. Advances in Neural Information Processing Systems 32."
    ),
    "VanderWeele and Ding, 2017": (
        "VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: "
        "introducing the E-value. Annals of Internal Medicine 167(4), 268–274."
    ),
}


def references(text: str) -> list[str]:
    """The works that a paragraph cites."""
    return [work for citation, work in REFERENCES.items() if f"({citation})" in text]
