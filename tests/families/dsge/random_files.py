"""Model files made at random from the statements that seqpost reads, each from its seed."""

import math
import random
from pathlib import Path

ROWS = 12
SHOCKS = ("e", "u", "v")
# Functions of x and z that are positive near the steady state.
FORMS = (
    "{x}*{z}^0.3",
    "exp({x}/4 - {z})^-0.5",
    "sqrt({x})/{z}/2 + 1",
    "2 + -{z}^2 + ln({x})",
    "normcdf({x}, 1, 2) + normpdf({z})",
    "max({x}, 1) - min({z}, 3)/5",
    "abs(-{x}) + sign({z})*erf({z})",
    "atan({x}) + asin({z}/3) + acos({z}/4) + log10({x})",
    "({x} > 1)*{x} + ({z} == 5) + cbrt({z}) + tan({z}/2)",
    "2 + sin({x})*cos({z}) + 1.5d-1*{z}",
)
TRENDS = {
    "none": ["t - 1 = 0.5*(t(-1) - 1) + s - 1", "s = 1 + 0.4*v"],
    "walk": ["t = t(-1) + s - 1", "s = 1 + 0.4*v + 0.3*(z(-1) - 1)"],
    "drift": ["t = t(-1) + s - 0.9", "s = 1 + 0.4*v"],
    "slope": ["t = t(-1) + s(-1) - 1", "s = s(-1) + 0.4*v"],
    "twice": ["t = 2*t(-1) - t(-2) + s - 1", "s = 1 + 0.4*v"],
    "seasons": ["t = t(-4) + s - 1", "s = 1 + 0.4*v"],
}
PRIORS = {
    "rho": [
        "beta_pdf, 0.5, 0.2",
        "0.4, 0.1, 0.8, beta_pdf, 0.5, 0.1, 0.05, 0.9",
        "uniform_pdf, , , 0, 0.8",
    ],
    "mu": [
        "gamma_pdf, 3, 0.5",
        "gamma_pdf, 3, 0.4, 1",
        "2.5, normal_pdf, 3, 0.3",
        "weibull_pdf, 3, 0.5",
        "inv_gamma2_pdf, 3, 0.5",
    ],
    "a": [
        "normal_pdf, 0.5*b, 1",
        "0.3, -1, 2, normal_pdf, 0, 1, -5, 5",
        "uniform_pdf, 0.5, 0.2",
        "gamma_pdf, 0.5, 0.2",
        "normal_pdf, 0.5, 0.2, 0, 1",
    ],
    "slope": [
        "normal_pdf, 0.01, 0.1",
        "beta_pdf, 0.02, 0.01",
        "gamma_pdf, 0.02, 0.01",
        "0.01, 0, 0.05, normal_pdf, 0.01, 0.1, 0, 0.05",
    ],
    "stderr e": [
        "inv_gamma_pdf, 0.3, inf",
        "inv_gamma1_pdf, 0.4, 0.2, 0.1",
        "-0.4, normal_pdf, 0, 1",
    ],
    "stderr u": ["inv_gamma2_pdf, 0.5, 0.3", "0.6, , , gamma_pdf, 0.5, 0.1, , , 0.3"],
    "stderr y": [
        "inv_gamma_pdf, 0.2, 2",
        "weibull_pdf, 0.3, 0.1",
        "inv_gamma2_pdf, 0.3, 0.1, 0.05",
    ],
    "corr e, u": [
        "0.2, beta_pdf, 0, 0.3, -1, 1",
        "normal_pdf, 0, 0.3",
        "normal_pdf, 0.1, 0.3, -1, 1",
    ],
}


class Writer(random.Random):
    def __init__(self, seed):
        super().__init__(seed)
        self.is_estimated = self.chance(0.8)
        self.trend = self.choice(list(TRENDS)) if self.chance(0.35) else "none"
        self.has_closed_form = self.trend != "none" or self.chance(0.6)
        self.observed = self.sample(["y", "x"], 2)[: self.choice([1, 2, 2])]
        self.is_centred = self.is_estimated and self.chance(0.15)
        self.form = self.choice(FORMS)

    def chance(self, probability):
        return self.random() < probability

    def maybe(self, text, probability=0.3):
        return text if self.chance(probability) else ""

    def number(self, low, high):
        """A positive number, which may rest on what earlier statements have left."""
        plain = f"{self.uniform(low, high):.2f}"
        other = self.choice(["helper", "level", "rho", "k", "x", "mu", "v", "(@{size})"])
        return self.choice([plain, plain, f"{plain}*(1 + 0.1*atan({other}))"])

    def macros(self):
        size = self.choice(
            [
                "length([1, 2, 3] | [3, 4] - [4])",
                "both[1]",
                "round(-2.5) + 1",
                "sum([i^2 for i in 1:4 when i != 3])",
                "length(0:0.1:0.3)",
                "mod(7, 4) + twice(-1)",
            ]
        )
        return [
            self.maybe("// --+ options: -Dsize=2 +--"),
            "@#define both = [1, 2, 3] & [3, 2]\n@#define twice(n) = 2*n",
            f"@#ifndef size\n@#define size = {size}\n@#endif",
        ]

    def model(self):
        stock = ("k(+1)", "k") if (is_predetermined := self.chance(0.2)) else ("k", "k(-1)")
        centre = "mu" if self.is_centred else "0"
        form = self.form.format(x=f"(x + {centre})", z="z")
        mean = "0" if self.is_centred else "mu"
        steady_k = self.form.format(x="mu", z="1")
        equations = [
            "log(z) = rho*log(z(-1)) + e"
            + self.maybe(" + 0.1*log(z(-3))")
            + self.maybe(" + 0.3*e(-2)")
            + self.maybe(" + 0.2*e(+1)"),
            f"x - {mean} = b*(x(+{self.choice([1, 1, 2])}) - {mean}) + a*(z - 1) + u"
            + self.maybe(" + 0.1*(x(-1) - STEADY_STATE(x))"),
            f"# flow = {form};\n{self.maybe('[name=' + repr('stock') + ']')} "
            f"{stock[0]} = 0.6*{stock[1]} + 0.4*flow + 0.1*v",
            f"y = t - 1 + {stock[1]} " + (f"- ({steady_k})" if self.is_centred else "+ level"),
            *TRENDS[self.trend],
        ]
        if self.chance(0.1) and self.trend == "none":
            equations[4] = f"[static] t = {self.choice(['s', 's', '2'])};\n[dynamic] {equations[4]}"
        return [
            "var y x z k t s;\nvarexo e u v;\nparameters rho mu a b level slope;",
            "predetermined_variables k;" if is_predetermined else "",
            "model;\n" + "".join(f"{equation};\n" for equation in equations) + "end;",
        ]

    def closed_form(self):
        steady_k = self.form.format(x="mu", z="1")
        own = self.choice(["", "level = mu/2;", "level = level + 0.1;"])
        x, y = ("0", "t - 1 + v/4") if self.is_centred else ("mu", "t - 1 + k + level")
        trend = "s = 1 + 0.4*v; t = 1 + 0.8*v;" if self.trend == "none" else "s = 1; t = 1;"
        return (
            f"steady_state_model; {own} z = 1; x = {x}; k = {steady_k} + v/4; {trend} y = {y}; end;"
        )

    def shocks(self):
        first, second = self.sample(SHOCKS, 2)
        lines = [
            self.choice(
                [
                    f"var {name}; stderr {self.number(0.3, 1)};",
                    f"var {name} = {self.number(0.1, 1)};",
                ]
            )
            for name in self.sample([*SHOCKS, *self.observed], self.randint(0, 2))
        ]
        lines.append(
            self.choice(
                [
                    "",
                    f"corr {first}, {second} = {self.choice([0, 0.3, -0.2])};",
                    f"corr e, u = {self.number(0.1, 0.3)};",
                    f"var {first}, {second} = 0.02;",
                ]
            )
        )
        if len(self.observed) == 2 and self.chance(0.2):
            pair = self.choice(["corr y, x = 0.3;", "var y, x = 0.01;"])
            lines = ["var y = 0.2;", "var x = 0.1;", pair]
        self.shuffle(lines)
        return f"shocks; {' '.join(lines).strip() or 'var e = 0.5;'} end;"

    def statement(self):
        name = self.choice(["rho", "a", "b", "level"])
        options = self.choice(
            ["", ", loglinear", ", qz_criterium=0.999" if self.trend == "none" else ""]
        )
        earlier = f"stoch_simul(order=1, irf=0, nomoments, noprint{options});"
        return self.choice(
            [
                *(self.shocks() for _ in range(4)),
                "shocks(overwrite); var e = 0.3; var u = 0.2; var v; stderr 0.5; end;",
                f"{name} = {self.number(0.2, 0.6)};",
                f"{name} = {self.number(0.2, 0.6)}; helper = {name}*2;",
                f"helper = level + {self.uniform(0, 1):.2f};",
                f"helper = 2; {name} = 0.45;",
                f"verbatim;\n{name} = 0.35;\nhelper = {name} + 1;\nend;",
                "disp('a; b % c'); close all",
                "@#for n in [2, 3]\nhelper = helper + 1/@{n};\n@#endfor",
                f"initval; k = {self.number(1, 3)};"
                f"{self.maybe(' v = 0.1;') if self.trend == 'none' else ''} end;",
                "steady(tolf=1e-13);",
                "steady(tolf=1e-13);",
                "steady(nocheck, tolf=1e-13);",
                "resid;",
                "check;",
                earlier if self.is_estimated and not self.is_centred else "",
                self.maybe("Sigma_e = [0.4 0.1 0; 0.3 0; 0.2];", 0.2),
            ]
        )

    def priors(self):
        names = [name for name in PRIORS if name != "stderr y" or "y" in self.observed]
        chosen = self.sample(names, self.randint(1, 4))
        lines = " ".join(f"{name}, {self.choice(PRIORS[name])};" for name in chosen)
        blocks = [f"estimated_params; {lines} end;"]
        if "rho" in chosen:
            blocks.append(self.maybe("estimated_params_init; rho, 0.45; end;"))
            blocks.append(self.maybe("estimated_params_bounds; rho, 0.2, 0.7; end;"))
        return blocks

    def estimation(self, datafile):
        starts = ["diffuse_filter", "diffuse_filter", "kalman_algo=4", "lik_init=3", "lik_init=2"]
        if self.trend == "none":
            starts += ["", "", "", "", "kalman_algo=2"]
        options = [
            f"datafile={datafile}",
            self.choice(starts),
            self.maybe(f"first_obs={self.randint(1, 3)}"),
            self.maybe(f"nobs={self.randint(8, 10)}"),
            self.maybe(f"presample={self.randint(1, 3)}"),
            self.maybe("prefilter=1", 0.8 if self.is_centred else 0.03),
            self.maybe("loglinear" + self.maybe(", logdata"), 0 if self.is_centred else 0.2),
            self.maybe("noconstant", 0.15),
            self.maybe(f"prior_trunc={self.choice([0, 0.001])}", 0.2),
        ]
        return f"estimation({', '.join(filter(None, options))});"

    def data(self):
        columns = [
            [f"{3 + math.sin(t * c) + self.random():.3f}" for t in range(ROWS)] for c in (1, 2)
        ]
        if self.chance(0.3):
            self.choice(columns)[self.randrange(ROWS)] = "NaN"
        y, x = columns
        return self.choice(
            [
                f"y = [{'; '.join(y)}];\nx = [{' '.join(x)}]';\n%{{\nx = [1; 2];\n%}}\n",
                f"both = [{' '.join(y)}\n{', '.join(x)}]'; % a comment\ny = both(:, 1);\nx = both(:,2);\n",
                "y = [ ...\n" + "\n".join(y) + "\n];\nx = [" + "; ...\n".join(x) + "];\n",
            ]
        )

    def text(self, datafile):
        body = [self.statement() for _ in range(self.randint(1, 7))]
        body += [] if self.has_closed_form else ["steady(tolf=1e-13);"]
        if self.is_estimated:
            body += self.priors()
            body.append(self.maybe(f"observation_trends; {self.observed[0]}(2*slope); end;"))
            body.append(self.estimation(datafile))
            body.append(
                self.maybe(
                    "estimated_params_bounds; rho, 0.6, 0.7; end;\nestimation(datafile=other);"
                )
            )
        else:
            logs = self.maybe(", loglinear")
            body.append(f"stoch_simul(order=1, irf=3, nomoments, noprint{logs});")
        body.append(self.maybe("b = 0.1;"))
        # The preprocessor collects these, so they may stand anywhere.
        for block in (
            self.closed_form() if self.has_closed_form else "",
            f"varobs {' '.join(self.observed)};",
        ):
            body.insert(self.choice([0, 0, self.randint(0, len(body))]), block)
        start = [
            "helper = 1;\nrho = 0.5; mu = 3; a = 0.4; b = 0.3; level = 1; slope = 0.02;",
            "initval; y = 3; x = 3; z = 1; k = 2; t = 1; s = 1; end;",
            "shocks; var e = 0.25; var u = 0.36; var v = 0.49; end;",
            "options_.solve_tolx = 1e-14;"
            + self.maybe("\noptions_.solve_tolf = 1e-12;", not self.has_closed_form),
        ]
        return "\n".join(filter(None, [*self.macros(), *self.model(), *start, *body])) + "\n"


def write(folder: Path, seed: int) -> Path:
    writer, path = Writer(seed), folder / f"model{seed}.mod"
    path.write_text(writer.text(f"data{seed}"))
    (folder / f"data{seed}.m").write_text(writer.data())
    return path
