"""The peers in Python for the elastic net, the group lasso and non-crossing fits."""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from experiments.benchmarks.race.run import TIME_LIMIT, Run, Unavailable, sampled
from experiments.calls import penalty_of
from experiments.checks import conic
from experiments.measuring import timed
from experiments.workloads import Workload


def rehline(work: Workload) -> Run:
    """It has no free intercept, so it gets a constant column, and afterwards the best intercept."""
    from rehline import plqERM_ElasticNet

    (n, p), loss = work.X.shape, {"name": "QR", "qt": work.tau}
    X, y = np.c_[work.X, np.full(n, n**0.5)], work.y - np.quantile(work.y, work.tau)
    factors = np.append(np.ones(p), 0)
    model = plqERM_ElasticNet(loss, l1_ratio=work.l1_ratio, omega=factors, warm_start=True)
    with warnings.catch_warnings(action="ignore"):
        seconds, coef = timed(
            lambda: [model.set_params(C=1 / lam).fit(X, y).coef_[:p] for lam in work.lams]
        )
    return Run(seconds, np.arange(len(coef)), np.array(coef), None)


def cvxpy(work: Workload) -> Run:
    penalty = penalty_of(work)

    def fit(lam: float) -> tuple[np.ndarray, float]:
        answer = conic.program(work.X, work.y, work.tau, lam, penalty=penalty).solve(is_tight=False)
        return answer.coef[0], answer.intercept[0]

    return sampled(work, fit)


def joint_highs(work: Workload, method: str = "highs-ds") -> Run:
    """Solve the joint program's dual, whose rows' multipliers are the coefficients."""
    (n, p), size, lam = work.X.shape, work.tau.size, work.lams[0]
    rises = sp.eye(size, size - 1, k=-1) - sp.eye(size, size - 1)
    products = sp.kron(sp.hstack([sp.eye(size), rises]), np.c_[np.ones(n), work.X].T)
    rows = sp.hstack([products, -sp.eye(size * (p + 1))], format="csc")
    taus, reach = np.repeat(work.tau, n), np.tile(np.append(0, np.full(p, lam)), size)
    orders = np.tile([0, np.inf], ((size - 1) * n, 1))
    bounds = np.concatenate([np.c_[taus - 1, taus], orders, np.c_[-reach, reach]])
    costs = np.append(np.tile(-work.y, size), np.zeros(len(orders) + reach.size))
    options = {"method": method, "bounds": bounds, "options": {"time_limit": 3 * TIME_LIMIT}}
    seconds, result = timed(linprog, costs, A_eq=rows, b_eq=0 * reach, **options)
    if not result.success:
        raise Unavailable(f"unfinished after {seconds:.0f} s")
    fits = -result.eqlin.marginals.reshape(size, -1)
    return Run(seconds, np.arange(size), fits[:, 1:], fits[:, 0])
