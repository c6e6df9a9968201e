"""Barro and Lee's growth data: a table, bands along the quantiles, and a test of equal slopes."""

import numpy as np
import pandas as pd

import jaxqr
from experiments import datasets, reporting

TITLES = {
    "lgdp2": "initial GDP",
    "lexp2": "life expectancy",
    "Iy2": "investment",
    "gcony2": "public consumption",
    "lblakp2": "black market premium",
    "ttrad2": "terms of trade",
}


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__, quick=False).parse_args(argv)
    values, growth, names = datasets.load("barro")
    frame = pd.DataFrame(values, columns=names).rename(columns=TITLES).assign(growth=growth)
    print(jaxqr.inference.summary(frame, "growth", 0.5, method="bootstrap"))
    for method in ("bootstrap", "nid"):
        quartiles = jaxqr.inference.summary(frame, "growth", [0.25, 0.5, 0.75], method=method)
        print(f"Equal slopes, by {method}: p = {quartiles.inference.equal_slopes().p_value:.3f}")

    taus = np.linspace(0.1, 0.9, 17)
    process = jaxqr.inference.summary(frame, "growth", taus, method="bootstrap", level=0.9)
    figure, axes = reporting.new_figure(2, 3, size=(10, 5))
    jaxqr.plot.coefficient_bands(process, columns=list(TITLES.values()), axes=axes)
    reporting.save(figure, arguments.out / "growth.png")


if __name__ == "__main__":
    main()
