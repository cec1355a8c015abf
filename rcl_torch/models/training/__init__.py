"""Cross-fitting networks with Lightning.

A `learner` builds a module for each split, and `fitted` prepares each as a `member`. One `fit`
validates, stops, keeps and logs them all. Its updates come from an engine: `plain` Lightning, for
any module, or the `stack`, which gives the same result sooner for the built-in networks.
"""
