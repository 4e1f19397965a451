"""A paragraph for a paper: what ran, at what sizes, with which prior and seed."""

from seqpost._readers.table import counted
from seqpost._sampler.importance.annealing import are_even
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.smc.design import InnerDesign
from seqpost._sampler.smc.flows import Transport
from seqpost._version import __version__

from .priors import described


def _simulator(fit: InnerFit) -> str:
    results = fit.results
    (groups, particles), cycles = results.log_weights.shape, results.design.cycles
    passes = "adaptively" if results.pass_number == 1 else "on a design that was fixed beforehand"
    return (
        "the sequential posterior simulator of Durham and Geweke (2013), run "
        f"{passes} with {groups:,} groups of {particles:,} particles, in {counted(len(cycles), 'cycle')} and "
        f"{sum(len(cycle.steps) for cycle in cycles):,} Metropolis steps"
    )


def _proposal(design: InnerDesign) -> str:
    if isinstance(proposal := design.frozen[-1], Transport):
        kind = (
            f"a normalising flow, in which the other parameters were normal given {len(proposal.flow.hubs)} "
            f"of them, with correlations of rank {len(proposal.flow.stretches)}"
        )
        source = "Hamiltonian chains"
    else:
        mixture, source = proposal.mixture, "a multistart search for modes"
        kind = (
            f"a mixture of {mixture.weights.size} Student-t distributions with {mixture.dof} "
            "degrees of freedom"
        )
        simulator = " and the sequential posterior simulator of Durham and Geweke (2013)"
        source += simulator * (not design.shortcut)
    source = "posterior draws that were made elsewhere" if design.from_draws else source
    return f"{kind}. It was learnt from {source}"


def _importance(fit: InnerFit) -> str:
    results, design = fit.results, fit.results.design
    kind, proposal = "importance sampling", design.frozen[-1]
    if proposal.steps:
        moves = "Hamiltonian moves" if design.by_flow else "Metropolis steps"
        kind = f"annealed {kind} (Neal, 2001) with {proposal.steps} {moves}"
    elif are_even(proposal, results.log_weights.shape[1]):
        kind += " on scrambled Sobol' points"
    later = results.size - proposal.count
    return (
        f"{kind}, from {results.draws:,} draws in {len(results.log_weights):,} independent groups"
        + f", reweighted by {later} later observations" * (later > 0)
        + f". The proposal was {_proposal(design)}, and was fixed, with the number of draws, before any "
        "of them was made"
    )


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 6 else [*names[:2], "...", names[-1]])


def paragraph(fit: InnerFit) -> str:
    results, checks = fit.results, fit.results.checks
    how = _importance(fit) if results.draws else _simulator(fit)
    if results.design.settings.evidence and not results.draws:
        how = "the default sampler of the release that wrote this fit"
    version = f" {__version__}" * bool(checks)
    failed = dict.fromkeys(check.name for check in checks if not check.passed)
    laws: dict[str, list[str]] = {}
    for name, law in (described(fit.model.prior) if fit.model else {}).items():
        laws.setdefault(law, []).append(name)
    prior = "; ".join(f"{_listed(names)} ~ {law}" for law, names in laws.items())
    sentences = [
        f"The posterior and the marginal likelihood of {results.design.model.name}, on "
        f"{results.size:,} observations, were computed with seqpost{version} by {how}.",
        "Numerical standard errors (NSE) come from the spread of the groups.",
        f"The log marginal likelihood was {results.estimates.log_ml} (NSE).",
        f"The prior was: {prior}." * bool(prior),
        *(fit.model.notes() if fit.model else []),
        f"These diagnostics failed: {', '.join(failed)}." * bool(failed),
        f"The seed was {results.seed}, on {results.device}, in {results.precision} precision.",
    ]
    return " ".join(filter(None, sentences))
