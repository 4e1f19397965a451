"""The constants of the default sampler's learning. docs/method.md says what each rule is worth."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rules:
    """Every number that shapes a proposal. None of them can bias an estimate.

    A "variance" is that of the importance weights, after dividing them by their mean. The "budget"
    is the model's `most_evaluations`, which is a few minutes' worth of its observations.
    """

    # Effort.

    # A fit that asks for no NSE aims for this one, while that takes few evaluations.
    usual_nse: float = 0.001
    # That is, up to this many evaluations of the likelihood for each particle.
    usual_evaluations: int = 48
    # Beyond that it aims only for this NSE, as does each date of a predictive record.
    tolerable_nse: float = 0.02
    # A pilot's variance is mostly too low, and an NSE is itself noisy. So a requested NSE gets this
    # many times the draws that the pilot calls for.
    request_margin: float = 3
    # Learning, and an estimate that asks for no NSE, each take at most this share of the budget.
    budget_share: float = 1 / 8
    # While the weights are poor, a mixture may be fitted, or a flow annealed, this many times as long.
    longer_learning: float = 6
    # Fitting goes on while a pilot's Pareto k is clearly above this. The final check allows 0.5.
    heavy_tail: float = 0.4
    # If it ends above this, a mixture is widened, and a flow's annealing is lengthened.
    long_tail: float = 0.45

    # The search for modes.

    # The climbs, and the screening of the prior, each take about this share of the budget.
    search_share: float = 0.001
    # A loose request for an NSE cuts that share, but by no more than this factor.
    search_floor: float = 1 / 16
    # At most this many climbs start from the prior.
    most_starts: int = 256
    # At most this many draws from the prior are screened for signs of a narrow mode.
    most_screened: int = 1 << 21
    # Where there are several modes there may be more, so the screening is this many times as long.
    longer_screening: int = 8
    # The simulator runs if its particles' observations are within this share of the budget.
    simulator_share: float = 0.02
    # It takes this many Metropolis steps in each cycle.
    simulator_steps: int = 2

    # A mixture of Student-t distributions.

    # The fewest degrees of freedom. Heavy tails are safe, but waste draws in many dimensions.
    least_dof: int = 3
    # A round refits the mixture up to this many times, each from twice as many draws as in the last
    # round. A funnel's neck and a thin ridge are learnt by many fits, and not by large ones.
    fits_per_round: int = 8
    # The first round has about this share of the draws that an estimate at a variance of one needs.
    first_share: float = 1 / 64
    # No fit has more draws than this.
    most_draws_per_fit: int = 1 << 16
    # The steps of EM in each fit.
    em_steps: int = 2
    # Weights are raised to a power below one until their variance is this low, for the fit alone.
    most_fitting_variance: float = 20
    # A Metropolis chain counts for half as much as a fresh draw when the variance is this high.
    chain_variance: float = 5
    # A fit favours the points where the mixture is too thin, by up to this factor.
    most_emphasis: float = 100
    # Each fit adds up to this many components, where the weights are large.
    new_components: int = 3
    # Large means this many times their mean. Needless components cost time, and spoil Sobol' points.
    least_excess: float = 5
    # Beyond this many components, the most alike are merged.
    most_components: int = 30
    # A component goes at most this share of the way to its new fit, so that earlier draws count too.
    longest_step: float = 0.5
    # Each component gets at least about this share of the draws, since the light ones hold the tails.
    least_share: float = 0.015
    # One wide component takes this share, and bounds the weight of a point that the fit missed.
    defensive_share: float = 0.05
    # A mixture whose weights keep a long tail is widened by this share, or less in many dimensions.
    widening: float = 0.2
    # A mixture's draws are annealed if learning leaves their variance above this.
    mixture_variance: float = 40

    # A mixture of flows.

    # This many Hamiltonian chains search for modes.
    search_chains: int = 128
    # Each of them follows this many trajectories.
    search_trajectories: int = 48
    # At most this many of them are tried as the seed of a new mode.
    most_seeds: int = 16
    # A mode gets no draws if it has less than this share of the mass.
    negligible_mass: float = 1e-4
    # This many chains learn each flow.
    flow_chains: int = 256
    # They refit it after each window of moves, at most this many times.
    most_windows: int = 12
    # A date of the predictive record starts from a nearby date's flow, and refits it this many times.
    record_windows: int = 3
    # A flow's draws are annealed until their variance is below this.
    flow_variance: float = 3
