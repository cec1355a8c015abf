"""`model=auto`: Dragonnet, a Gaussian process, trees and logistic regression, blended."""
