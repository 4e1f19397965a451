"""What a .mod file may hold, and what is refused with its line. Nothing here is compiled."""

import random
import re
from pathlib import Path

import pytest
import seqpost as sp
from seqpost._families.dsge.kernel import build_kernel
from seqpost._families.dsge.modfile import macro
from seqpost._families.dsge.modfile.options import resolve_options
from seqpost._families.dsge.modfile.priors import prior_term
from seqpost._families.dsge.modfile.reader import read_mod_file

BASE = """var y; varexo e; parameters rho;
rho = 0.5;
model;
y = rho*y(-1) + e;
end;
shocks; var e = 1; end;
{}
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "m.mod").write_bytes(text.encode(encoding))
        file = read_mod_file("m", macro.expand(tmp_path / "m.mod", {}))
        build_kernel(file, resolve_options(file, {}))
        return file, [prior_term(one, 1e-10) for one in file.estimated.values()]

    return read


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("a = 2; b = -a^2;\nrho = 2^-b/64;", 0.25),
        ("a = 2\nrho = 1/a/2;", 0.25),
        ("rho = 1 - /* 1; */\n 0.75; // rho = 1;", 0.25),
        ("figure; plot(x', 'a;b%');\nrho = sqrt(1/16);", 0.25),
        ("verbatim;\nif 1\n disp(1)\nend\nend;\nrho = .25;", 0.25),
        (
            "stoch_simul(order=1, conditional_variance_decomposition=[1,4]) y;\nrho = 1; M_.params(1) = 2;",
            0.5,
        ),
        (
            "@#define f(x) = x/8\n@#define v = [i for i in 1:4 when i != 3]\nrho = "
            "@{f(v[3] - length(v) + 1)};",
            0.25,
        ),
        (
            '@#for (k, n) in [(1, "a"), (4, "b")]\n@# if n == "a"\n@# elseif k > 2 && defined(n)\n'
            "rho = 1/@{k};\n@# else\nrho = 9;\n@# endif\n@#endfor",
            0.25,
        ),
        ("% d\xe9j\xe0 vu\r\nrho = 0.25;\r\n", 0.25),
    ],
)
def test_arithmetic_and_macros(read, line, value):
    assert read(BASE.format(line), "latin-1")[0].parameters["rho"] == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stoch_simul(order=2);", "line 7: order=2 is not supported"),
        ("ramsey_model;", "line 7: .* optimal policy"),
        ("set_param_value('rho', 1)", "line 7: .* could change the model"),
        ("M_.params(1) = 0.9;", "line 7: .* could change the model"),
        ("my_calibration", "line 7: .* could change the model"),
        ("rho = fzero(@f, 1);", "line 4: rho is set at m.mod, line 7"),
        ("a = 1; load values;\nrho = a;", "a may be set at m.mod, line 7"),
        ("if flag\nrho = 0.1;\nend", "line 8: this depends on MATLAB's if at line 7"),
        (
            "steady_state_model; y = helper(rho); end;",
            "(?s)line 7: helper is neither.*steady_state=",
        ),
        ("estimation(datafile=x, dsge_var);", "line 7: the option dsge_var"),
        ("estimation(nobs=[1:4]);", "line 7: nobs=.* is not supported"),
        ("estimated_params; rho, beta_pdf, 0.5, 0.9; end;", "line 7: no beta_pdf has this mean"),
        ("estimated_params; phi, normal_pdf, 0, 1; end;", "line 7: phi is not declared"),
        (
            "var x; model;\nx = 1 +\n* y; end;",
            r"(?s)line 9: syntax error: unexpected '\*'.*\* y; end",
        ),
        ("var x;", "1 equations for 2 variables"),
        ("model; y = 1;", "line 7: syntax error: this block has no end"),
        ("@#if 1", "line 7: this has no @#endif"),
        (
            "@#for i in 1:1000\n@#for j in 1:1000\n@#for k in 1:1000\n@#endfor\n@#endfor\n@#endfor",
            "over 1,000,000 steps",
        ),
        ("@#define a = 1:1e12", "over 100,000 items"),
        ('@#define s = "ab"\n@#for i in 1:40\n@#define s = s + s\n@#endfor', "over 100,000 items"),
        ('@#include "m.mod"', "includes nest over 10 deep"),
        ("@#define f(x) = f(x)\n@{f(1)}", "nest too deeply"),
        ("@#for i in 1:500\nvar x@{i}; model; x@{i} = y; end;\n@#endfor", "501 variables.*limit"),
    ],
)
def test_a_refusal_names_its_line(read, line, message):
    with pytest.raises(sp.InputError, match=message):
        read(BASE.format(line))


def test_the_inverse_gamma_of_a_standard_deviation(read):
    (term,) = read(BASE.format("estimated_params; stderr e, inv_gamma_pdf, 0.1, 2; end;"))[1]
    assert (2 * term.arguments["a"], 2 * term.arguments["scale"] ** 2) == pytest.approx(
        (2.00159108, 0.00638024), rel=1e-6
    )


def test_a_parameter_that_does_not_follow_its_estimate_is_flagged(read):
    text = BASE.replace("rho = 0.5;", "parameters half; half = 0.25; rho = 2*half;")
    assert (
        "rho is worked out once from half"
        in read(text.format("estimated_params; half, beta_pdf, 0.3, 0.1; end;"))[0].warnings[0]
    )


@pytest.mark.parametrize("count", [150, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_damaged_file_is_read_or_refused(read, count):
    tokens = re.findall(r"\w+|\s+|.", (Path(__file__).parent / "features.mod").read_text())
    rng, refused = random.Random(count), 0
    for _ in range(count):
        damaged = list(tokens)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged[at : at + rng.randint(0, 2)] = rng.choices(
                [*tokens, "inf", "0", "1e999", "-", "nan", "\x00", "\u00e9"], k=rng.randint(0, 2)
            )
        try:
            read("".join(damaged))
        except sp.InputError:
            refused += 1
    assert 0.3 * count < refused < count
