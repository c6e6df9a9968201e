"""Fit one problem with a model other than the lasso, and hold each result against Clarabel's."""

import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from cvxpy import SolverError

import jaxqr
from experiments.checks import conic
from experiments.checks.stress.checks import Method, Outcome, arguments_of, discarded_by, verdict
from experiments.checks.stress.models import MODELS, N_LEVELS, Model
from experiments.checks.stress.oracle import Value
from experiments.checks.stress.problems import Case, Shape, draw

# These are the default tolerances of ADMM, which are the looser.
_METHODS = Method("auto", np.float64, 1e-6), Method("auto", np.float32, 1e-4)
# Clarabel leaves about this share of the objective in coefficients that should be zero.
_DUST = 1e-7
# Nor do its coefficients count if another fit is better by this share of their penalty.
_OUTDONE = 1e-4
_OTHER_LAMS = 12


def check_model(
    shape: Shape, seed: int, model: str, methods: Sequence[Method] = _METHODS
) -> Iterator[Outcome]:
    answers: list[conic.Answer | None] = []
    for method in methods:
        case, rng = draw(shape, seed, method.dtype), np.random.default_rng(seed)
        taus = np.append([case.tau], rng.uniform(0.03, 0.97, N_LEVELS - 1).astype(np.float32))
        options = MODELS[model].options(rng, case)
        programs = [_program(case, MODELS[model], taus, lam, options) for lam in case.lams]
        if case.is_hard or not answers:
            answers = [_answer(program) for program in programs]
        start = time.perf_counter()
        fits = _fits(case, shape, MODELS[model], taus, options)
        seconds = (time.perf_counter() - start) / len(programs)
        discarded = np.zeros((len(programs), shape.p), bool)
        if not MODELS[model].joint:
            discarded |= discarded_by("box", case, shape, **options)
            discarded |= discarded_by("gap", case, shape, init=fits, **options)
        for place, (program, answer) in enumerate(zip(programs, answers, strict=True)):
            fit = jax.tree.map(lambda field, place=place: field[place], fits)
            whole = jax.tree.map(lambda field: np.ravel(field)[0], fit)
            excess, faults = _judge(program, answer, fit, whole, method)
            if _is_needed(program, answer, fit, discarded[place]):
                faults.append("unsafe discard")
            yield Outcome(
                shape, seed, case.label, f"{model}, {np.dtype(method.dtype)}", place, case.is_hard,
                bool(whole.converged), float(whole.gap), excess, int(whole.n_iter), seconds,
                bool(answer and answer.is_proved), int(discarded[place].sum()), faults,
            )  # fmt: skip


def _program(
    case: Case, model: Model, taus: np.ndarray, lam: float, options: dict[str, Any]
) -> conic.Program:
    options = {"penalty_factor": case.factors, "sample_weight": case.weights} | options
    if model.joint == "non_crossing":
        options["ordered_at"] = options.pop("at", case.X[case.weights > 0])
    options |= {"shared": model.joint == "composite", "fit_intercept": case.fit_intercept}
    return conic.program(case.X, case.y, taus if model.joint else case.tau, lam, **options)


def _answer(program: conic.Program) -> conic.Answer | None:
    try:
        return program.solve()
    except SolverError:
        return None


def _fits(
    case: Case, shape: Shape, model: Model, taus: np.ndarray, options: dict[str, Any]
) -> jaxqr.Solution:
    arguments = arguments_of(case, shape) | options
    with jax.enable_x64(case.dtype == np.float64), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqr.ConvergenceWarning)
        if not model.joint:
            # The λ are among others, since ADMM treats a long path differently.
            lams = np.append(case.lams, case.lams.max() * np.geomspace(0.9, 0.1, _OTHER_LAMS))
            order = np.argsort(-lams, kind="stable")
            fits = jax.tree.map(np.asarray, jaxqr.path(**arguments, lams=lams[order]))
            return fits[np.argsort(order)[: case.lams.size]]
        del arguments["tau"], arguments["fit_intercept"]
        fit = getattr(jaxqr.joint, model.joint)
        fits = [fit(**arguments, taus=taus, lam=lam) for lam in case.lams]
        return jax.tree.map(lambda *fields: np.stack(fields), *fits)


def _terms(program: conic.Program, coef: Any, intercept: Any) -> float:
    sizes = np.abs(program.y) + np.abs(np.atleast_2d(coef)) @ np.abs(program.X.T)
    return float(np.sum((sizes + np.abs(intercept).reshape(-1, 1)) @ program.weights))


def _value(program: conic.Program, coef: Any, intercept: Any) -> Value:
    error = 4 * float(np.finfo(np.longdouble).eps) * _terms(program, coef, intercept)
    return Value(program.objective(coef, intercept), error)


def _null(program: conic.Program) -> Value:
    levels = np.quantile(program.y, program.taus, weights=program.weights, method="inverted_cdf")
    zeros = np.zeros((levels.size, program.X.shape[1]))
    return _value(program, zeros, levels * program.fit_intercept)


def _judge(
    program: conic.Program, answer: conic.Answer | None, fit: Any, whole: Any, method: Method
) -> tuple[float, list[str]]:
    null = _null(program)
    best = min(null, _value(program, answer.coef, answer.intercept)) if answer else null
    reached, terms = (
        _value(program, fit.coef, fit.intercept),
        _terms(program, fit.coef, fit.intercept),
    )
    # The room for rounding between two ordered levels adds up over the levels.
    terms *= 1 if program.ordered_at is None else program.taus.size
    excess, faults = verdict(whole, method, reached, best, null.value, terms)
    crosses = program.ordered_at is not None and program.crossing(fit.coef, fit.intercept) > 0
    is_broken = crosses or np.any(program.terms.signs * fit.coef < 0)
    return excess, faults + ["broken constraint"] * bool(is_broken)


def _is_needed(
    program: conic.Program, answer: conic.Answer | None, fit: Any, discarded: np.ndarray
) -> bool:
    """An interior-point solution uses every column that any solution does."""
    if answer is None:
        return False
    used = program.lams[0] * program.terms.value(answer.coef[0] * discarded)
    value = program.objective(answer.coef, answer.intercept)
    rivals = (fit.coef, fit.intercept), (answer.coef * ~discarded, answer.intercept)
    best = min(_null(program).value, *(program.objective(*rival) for rival in rivals))
    if used <= _DUST * max(value, 0.01) or value - best > _OUTDONE * used:
        return False
    without = _answer(program._replace(X=program.X * ~discarded))
    if without is None:
        return answer.is_proved
    gain = value - program.objective(without.coef * ~discarded, without.intercept)
    return (answer.is_proved or without.is_proved) and gain <= _OUTDONE * used
