import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcg
from jaxcg.lab import problems, results
from jaxcg.lab.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_solve_is_in_float64_and_needs_no_extras():
    script = (
        "import runpy, sys; sys.modules.update(matplotlib=None, tqdm=None);"
        "runpy.run_module('jaxcg', run_name='__main__')"
    )
    command = "solve raydan_2 --n 7 --method ndcg(lam=0.3) --gtol 1e-12"
    done = subprocess.run(
        [sys.executable, "-c", script, *command.split()],
        env={**os.environ, "PYTHONPATH": str(Path(jaxcg.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"fun: (\S+)", done.stdout)[1]) == 7  # Σ exp(x) − x, at 0
    assert float(re.search(r"inf-norm: (\S+)", done.stdout)[1]) <= 1e-12


def test_solve_that_does_not_converge_says_why_and_exits_with_1(run):
    code, out, _ = run("solve beale --method chen-chen(fr,delta=1e-3) --gtol 1e-6 --maxiter 3")
    assert code == 1 and "Raise maxiter" in out and "nit: 3" in out


@pytest.mark.filterwarnings("always:Drawing profiles")
def test_compare_runs_a_users_rule_even_with_no_extras(run, monkeypatch):
    for name in ("matplotlib.figure", "tqdm"):
        monkeypatch.setitem(sys.modules, name, None)
    Path("my.py").write_text("beta = lambda p: p.g_y / p.g0_g0")
    line = "compare liu --problems beale --methods my.py:beta,ndcg(lam=0,sigma=0.1)"
    code, out, err = run(line)
    mine, prp = results.read("results/liu/results.csv")
    assert code == 0 and mine.success and mine.nit == prp.nit
    assert re.search(rf"my.py:beta +1/1 +{mine.nit}.0 +{mine.nfev}.0", out)
    assert "2/2" in err and "pip install matplotlib" in err


def test_profile_joins_files_and_draws_the_costs_that_they_have(run):
    Path("a.csv").write_text("problem,method,success,nit\np,m,true,2\nq,m,true,8\nr,m,false,\n")
    Path("b.csv").write_text("\ufeffproblem;method;success;nit\np;m;TRUE;3\nq;m;TRUE;3\nr;m;TRUE;1")
    code, out, err = run("profile a.csv b.csv --out pictures")
    assert code == 0
    assert re.search(r"m \[a.csv\] +2/3 +4.0 +- +- +- +33%", out)  # √(2·8), and it wins p
    assert re.search(r"m \[b.csv\] +3/3 +3.0 +- +- +- +67%", out)
    assert os.listdir("pictures") == ["profile-iterations.png"]
    assert "Cannot profile evaluations" in err


def test_profile_names_what_it_leaves_out_and_draws_vector_figures(run):
    Path("a.csv").write_text("problem,solved,NF,NG\nP,1,2,1\nP,1,9,1\nq,1,8,2\n")
    Path("b.csv").write_text("problem,solved,NF,NG\np,1,3,3\n")
    code, _, err = run("profile a.csv b.csv --cost values,gradients --format pdf --max-tau 2")
    assert code == 0 and "2 of a on P" in err and "no run of them: q." in err
    for cost in ("values", "gradients"):
        figure = Path(f"profile-{cost}.pdf").read_bytes()
        assert figure.startswith(b"%PDF") and b"/Type3" not in figure


TABLE = """problem,n,start,method,success,nit,nfev,njev,seconds
a_1,2,0,β&|,true,5,10,10,0.0123456
a_1,2,0,fr,true,5,8,7,0.25
[b],4,1,β&|,false,1,1,1,0.001
[b],4,1,fr,true,90,99,99,1.5
"""


@pytest.mark.parametrize(
    ("form", "lines"),
    [
        ("text", ["β&| fr", "a_1 2 0 5* 30 12.3* 5* 22* 250", "[b] 4 1 F F F 90* 297* 1500*"]),
        ("markdown", [r"| a\_1 | 2 | 0 | **5** | 30 | **12.3** | **5** | **22** | 250 |"]),
        (
            "latex",
            [
                r"& & & \multicolumn{3}{c}{$\beta$\&\textbar{}} & \multicolumn{3}{c}{fr} \\",
                r"\cmidrule(lr){4-6} \cmidrule(lr){7-9}",
                r"{[}b{]} & 4 & 1 & F & F & F & \textbf{90} & \textbf{297} & \textbf{1500} \\",
            ],
        ),
    ],
)
def test_the_table_marks_the_best_and_keeps_names_as_text(run, form, lines):
    Path("r.csv").write_text(TABLE, "utf-8")
    code, out, _ = run(f"table r.csv --format {form}")
    assert code == 0 and set(lines) <= {" ".join(line.split()) for line in out.splitlines()}
    assert run(f"table r.csv --format {form} --out t")[0] == 0
    assert Path("t").read_text("utf-8") == out
    assert run("table r.csv --out r.csv")[0] == 2 and Path("r.csv").read_text("utf-8") == TABLE


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no LaTeX here")
@pytest.mark.parametrize(
    ("problem", "packages"),
    [("quartic", "booktabs"), ("ext_freudenstein_roth", "booktabs,graphicx")],
)
def test_the_latex_of_four_methods_fits_an_articles_line(run, problem, packages):
    methods = ("rules.py:spectral(sigma=0.4)", "hz+", "cg_descent", "scipy:CG")
    rows = [f"{problem},1000,4,{method},1,300,400,400,0.0015\n" for method in methods]
    Path("r.csv").write_text("problem,n,start,method,success,NI,NF,NG,CPU\n" + "".join(rows))
    preamble = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    Path("paper.tex").write_text(
        preamble + run("table r.csv --format latex")[1] + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True)
    if "sty' not found" in done.stdout:
        pytest.skip(f"this LaTeX lacks one of {packages}")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_version(run, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", {"jaxcg": "1.2.3"}.get)
    code, out, _ = run("--version")
    assert code == 0 and out.startswith("jaxcg 1.2.3, JAX 0.")


def test_list_has_every_name(run):
    code, out, _ = run("list")
    first_words = {line.split()[0] for line in out.splitlines() if line}
    assert code == 0
    assert first_words >= {*problems.names(), *jaxcg.methods.names(), "liu", "salihu", "sellami"}
    assert "mprp" not in run("list problems")[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("solve rosenbrok", "ext_rosenbrock"),
        ("solve beale --n 3", "n = 2"),
        ("solve beale --n two", "--n"),
        ("solve beale --gtol=-1", "gtol"),
        ("solve beale --method ndcg(lam=x)", "real number"),
        ("compare lui", "Choose from"),
        ("compare liu --out notes.txt", "is a file"),
        ("compare beale --n 100", "beale has n = 2"),
        ("compare ext_powell --n 8,10", "a multiple of 4"),
        ("compare ext_powell --n 1e3", "whole numbers"),
        ("compare beale --starts 100000", "from 1 to 1000"),
        ("solve beale --method scipy:CG", "is a rival"),
        ("table notes.txt --cost time", "choose from iterations"),
        ("profile absent.csv", "absent.csv: No such file"),
        ("profile notes.txt", "no header"),
    ],
)
def test_an_error_is_one_line(run, line, cause):
    Path("notes.txt").write_text("some notes")
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("jaxcg: error: ") and cause in err


def test_one_empty_cell_keeps_the_other_seconds_and_its_row_is_named(run):
    rows = ["a,fr,true,1,0.1", "a,prp,true,1,", "b,fr,true,1,0.3", "b,prp,true,1,0.2"]
    Path("r.csv").write_text("\n".join(["problem,method,success,nit,seconds", *rows]))
    _, out, err = run("profile r.csv --out plots")
    assert "3.00e-01" in out and "2.00e-01" in out and "seconds: over the 1" in out
    assert "prp solved a but has no seconds" in err
