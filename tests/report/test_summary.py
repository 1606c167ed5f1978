import csv
import io
import pickle
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from hdrm import RepeatedMeasuresDesign, summarize
from tests import literal
from tests.dense import Dense
from tests.support import centring, design_of, draw, read, stacked, summary_numbers, warns

HOSTILE = [
    "<script>alert(1)</script>",
    "=1+1",
    "[a]&b%c_d^e$f#g{h~i\\j",
    '*"q", `r`|--',
    "@größe α Ω 中 😀\nnext",
]


@pytest.fixture(scope="module")
def hostile():
    x, codes = stacked(draw([7] * 5, 5))
    x[0, 0] = np.nan
    subjects = [f"</td>_{j}%" for j in range(len(x))]
    frame = pd.DataFrame(x, subjects, pd.Index(HOSTILE, name="=t_<i>"))
    groups = pd.Series(np.array(HOSTILE)[codes], subjects, name="+g&<b>")
    with warns("subjects_dropped"):
        return RepeatedMeasuresDesign(frame, groups).test("+g&<b>:=t_<i>").summary()


def test_it_is_a_statsmodels_summary_with_the_numbers_and_words():
    res = design_of(draw([7, 9], 5)).test("interaction")
    summary = res.summary()
    assert isinstance(summary, Summary)
    assert max(map(len, str(summary).splitlines())) <= 78
    for text in (repr(summary), summary._repr_html_(), summary.as_latex(), summary.as_csv()):
        for part in (f"{res.statistic:.4f}", f"{res.f_hat:.4f}", "parallel", "between", "welch p"):
            assert part in text
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def test_the_summary_and_the_sentence_give_each_number_under_its_name():
    groups, matrices = draw([6, 7], 4, effect=0.8), (centring(2), centring(4))
    t = np.kron(*matrices)
    q, (t1, t2) = literal.q_statistic(groups, t), literal.lower_traces(groups, t)
    w, f, pvalue = literal.pearson(q, [t1, t2, literal.third_trace(groups, t)])
    fvalue, df_num, df_denom, welch_p = Dense(groups, *matrices).welch()
    variances = np.array([np.trace(centring(4) @ np.cov(x.T)) for x in groups])
    effect, standardized = (q - t1) / 13, (q - t1) / 13 / variances.mean()
    effects = {"sq. effect": effect, "sq. std. effect": standardized}

    res = design_of(groups).test("interaction")
    expected = {"W": w, "f": f, "tau": 1 / f, "p-value": pvalue, "welch p": welch_p} | effects
    assert summary_numbers(res.summary()) == pytest.approx(expected, abs=5e-5)
    assert read("W = #, f = #,", res.sentence()) == [round(w, 2), round(f, 2)]
    assert read("p = #, .* p = #; squared standardized effect size #", res.sentence()) == [
        float(f"{figure:.2g}") for figure in (pvalue, welch_p, standardized)
    ]
    counts = r"(?s)Subjects: +#.*Groups: +#.*Measurements: +#.*Dropped Subjects: +#"
    assert read(counts, res.summary()) == [13, 2, 4, 0]
    by_group = np.array(res.summary().tables[3].data[1:], dtype=float).T
    relative_sds = np.sqrt(variances / variances.max())
    np.testing.assert_allclose(by_group, [[0, 1], [6, 7], relative_sds], atol=0.005)

    res = design_of(groups).test("interaction", method="welch")
    degrees = {"df num": round(df_num, 2), "df denom": round(df_denom, 2)}
    expected = {"F": fvalue, "p-value": welch_p} | degrees | effects
    assert summary_numbers(res.summary()) == pytest.approx(expected, abs=5e-5)


def test_each_hypothesis_has_its_own_words():
    design = design_of(draw([7, 9], 5))
    for name, words in {
        "whole": "all groups have the same mean level, averaged with equal weights",
        "sub": "the mean profile, averaged over the groups with equal weights, is flat",
        "interaction": "the groups' mean profiles are parallel",
        "identical": "all groups have the same mean profile",
        "flat": "every group's mean profile is flat",
    }.items():
        res = design.test(name)
        assert res.summary().extra_txt.splitlines()[0] == f"Null hypothesis: {words}."
    assert "at any measurement" in design.test("group", by="measurement").summary().extra_txt


def test_an_underflowing_pvalue_is_not_shown_as_zero():
    assert "<1e-300" in str(design_of(draw([7, 9], 5, effect=100)).test("flat").summary())


def test_html_keeps_labels_as_text(hostile):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(hostile.as_html() + "".join(table.as_html() for table in hostile.tables))
    assert tags == {"table", "caption", "tr", "th", "td", "p", "br"}
    assert set(HOSTILE[:4]) <= set(texts)
    assert any("</td>_0%" in text for text in texts)


def test_csv_keeps_labels_as_text(hostile):
    cells = [cell for row in csv.reader(io.StringIO(hostile.as_csv())) for cell in row]
    assert {"'=1+1", "'+g&<b>", HOSTILE[0], HOSTILE[2], HOSTILE[3]} <= set(cells)
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)


def test_latex_escapes_every_special_character(hostile):
    assert r"{[}a]\&b\%c\_d\textasciicircum{}e\$f\#g\{h\textasciitilde{}i\textbackslash{}j" in (
        hostile.as_latex()
    )


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        ("18–39", r"18\textendash{}39"),
        ("Crohn’s", r"Crohn\textquoteright{}s"),
        ("“high” — late", r"\textquotedblleft{}high\textquotedblright{} \textemdash{} late"),
        ("≥\u202f65", r"$\geq$ 65"),
        ("CO₂ m⁻¹", r"CO\textsubscript{2} m\textsuperscript{$-$}\textsuperscript{1}"),
        ("Plzeň, Brașov", r"Plze\v{n}, Bra\textcommabelow{s}ov"),
        ("Rīga", r"R\={\i}ga"),
        ("한", r"\ifdefined\Umathcode{}한\else(U+D55C)\fi{}"),
        ("1½…", r"1\,1/2..."),
    ],
)
def test_latex_sets_the_characters_of_ordinary_labels(label, latex):
    x = np.random.default_rng(0).normal(size=(12, 3))
    table = RepeatedMeasuresDesign(x, [label, "b"] * 6).mean_table("group")
    assert f"\n{latex} & " in summarize(table).as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(hostile, tmp_path):
    from hdrm._report.tables.escaping import for_latex

    code_points = [*range(33, 0x400), *range(0x1E00, 0x2300)]
    body = hostile.as_latex() + "\n\n" + for_latex(" ".join(map(chr, code_points)))
    document = f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (tmp_path / "summary.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "summary.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-1500:]
