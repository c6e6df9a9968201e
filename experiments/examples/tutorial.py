"""The table and the pictures of docs/tutorial.md."""

import pandas as pd

import jaxqr
from experiments import datasets, reporting
from jaxqr.estimators import QuantileLassoCV


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__, quick=False).parse_args(argv)
    values, y, genes = datasets.load("riboflavin")
    X = pd.DataFrame(values, columns=genes)
    model = QuantileLassoCV(quantile=[0.25, 0.5, 0.75], standardize=True, rule="1se").fit(X, y)
    print(model.summary(max_features=8))

    figure, axes = reporting.new_figure(1, 2, size=(11, 3.6))
    jaxqr.plot.cross_validation(model, quantile=0.5, ax=axes[0])
    jaxqr.plot.coefficient_path(model, quantile=0.5, ax=axes[1])
    reporting.save(figure, arguments.out / "tutorial-path.png")
    figure, ax = reporting.new_figure(size=(6.5, 3.6))
    jaxqr.plot.coefficients_by_quantile(model, ax=ax)
    reporting.save(figure, arguments.out / "tutorial-quantiles.png")


if __name__ == "__main__":
    main()
