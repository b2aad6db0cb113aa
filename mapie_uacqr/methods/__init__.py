"""The conformal methods, each defined by a nested family of intervals, on plain arrays.

This follows Rossellini, Barber and Willett (2024), "the paper". A method gives each row x the
intervals C_t(x) = [q_lo(x, t), q_hi(x, t)], which grow with the index t. Then

    conformity score   r_i = inf {t : Y_i in C_t(X_i)}
    threshold          t_hat = the ceil((1 - alpha) (n + 1))-th smallest of r_1, ..., r_n
    prediction         C_{t_hat}(x)

This package builds the families and the scores. `mapie_uacqr.conformal` computes the threshold.

Throughout, q(x, a) is the baseline estimate of the a-quantile of Y given X = x, from the whole
ensemble, and q^b(x, a) is that of ensemble member b = 1, ..., B. For the miscoverage rate alpha,
a_lo = alpha / 2 and a_hi = 1 - alpha / 2. The formulas for q_lo and q_hi are in the docstrings of
the classes in `cqr`, `dcp` and `uacqr`.
"""
