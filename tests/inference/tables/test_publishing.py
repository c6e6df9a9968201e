"""Tables for a paper, through maketables."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from maketables import ETable

from jaxqr.inference import summary

pytestmark = [
    pytest.mark.unoptimised,
    pytest.mark.filterwarnings("ignore::jaxqr.inference.InferenceWarning"),
]
NAME, LEVELS = "top_10% <b>", [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({NAME: rng.standard_normal(400), "size [m:s]": rng.standard_normal(400)})
    frame["pay_band"] = np.where(np.arange(400) < 6, "R&D_(1", "$0")
    frame["y_$"] = frame[NAME] * (1 + rng.random(400)) + rng.standard_normal(400)
    return frame


@pytest.fixture(scope="module")
def table(frame):
    return summary(frame, f"`y_$` ~ . + `{NAME}`:I(`{NAME}` > 0)", LEVELS)


def test_each_level_gets_a_column_and_a_doubt_stays_marked(table):
    cells, result = ETable(table).df.to_numpy(), table.inference
    assert cells.shape == (len(table.names) + 3, len(LEVELS))
    assert 0 < result.in_doubt.sum() < result.in_doubt.size / 2
    # maketables knows the intercept by the name that other packages use, and puts it last.
    assert ETable(table).df.index[len(table.names) - 1][-1] == "Intercept"
    for k, j in np.ndindex(result.estimate.shape):
        mark = "?" * int(result.in_doubt[k, j])
        expected = f"{result.estimate[k, j]:.3f}{mark}({result.standard_error[k, j]:.3f})"
        assert re.sub(r"[*\s]", "", cells[(j - 1) % len(table.names), k]) == expected
    assert cells[-3].tolist() == ["400"] * 3
    np.testing.assert_allclose(cells[-2].astype(float), table.goodness_of_fit, atol=1e-3)


def test_names_stay_text_in_every_format(table):
    made = ETable(table)
    names = [NAME, "size [m:s]", "pay_band=R&D_(1", f"{NAME} × I(`{NAME}` > 0)", "y_$"]
    page = made.make(type="html")
    assert "<b>" not in page
    word = [cell.text for row in made.make(type="docx").tables[0].rows for cell in row.cells]
    for text in html.unescape(page), " ".join(word):
        assert all(name in text for name in [*names, "quantile 0.75"])

    latex = made.make(type="tex")
    assert r"top\_10\% \textless{}b\textgreater{} & " in latex
    assert r"pay\_band=R\&D\_(1 & " in latex
    assert latex.isascii()
    assert not re.search(r"(?<!\\)[_%#]", latex)


def test_the_users_labels_and_choices_match_the_real_names(table):
    made = ETable([table, table.to_list()[0]], keep=[NAME], exact_match=True, labels={NAME: "Top"})
    assert made.df.index[0][1] == "Top"
    assert made.df.shape == (4, 4)


def test_a_table_of_one_level_is_whole(table, frame):
    middle = table.to_list()[1]
    assert middle.to_list() == [middle]
    expected = table.predict(frame[:9]).query("quantile == 0.5").reset_index(drop=True)
    pd.testing.assert_frame_equal(middle.predict(frame[:9]), expected)
    assert expected.in_doubt.tolist() == [True] * 6 + [False] * 3


def test_equal_slopes_takes_names(table):
    by_name, by_position = (
        table.equal_slopes("pay_band", NAME),
        table.inference.equal_slopes([0, 2]),
    )
    assert by_name.statistic == by_position.statistic
    assert table.equal_slopes().statistic == table.inference.equal_slopes().statistic
    with pytest.raises(ValueError, match="tests slopes"):
        table.equal_slopes("(intercept)")
