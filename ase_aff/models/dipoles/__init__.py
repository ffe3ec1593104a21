"""The dipole as a GP of its own, eq. 20 and 21.

`basis` says what it is made of, `kernel` and `hyperparameters` give its covariance, `model` predicts, and
`fitting` trains it, with the help of `checks`.
"""
