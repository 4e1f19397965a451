"""Makes a fit's predictive record, from what its results know of log ML.

Importance sampling estimates log ML only at a few dates. So `Results.predictive` has one row for each
block of observations between two of them, beside the single rows of any calm updates. The record
expands each block into its observations.
"""

import itertools

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._native.hardware import Device

from ..importance.learning import learn
from ..importance.record import MOST_DIMS, estimate_record, learn_record
from ..particles.job import Job
from ..particles.lockstep import Target
from ..particles.proposal import Proposal
from ..smc.totals import Predictive
from .results import Results

# A span of observations, (first, last], by the counts at its ends.
Span = tuple[int, int]


def spans(results: Results) -> list[Span]:
    """Returns the spans between the dates at which log ML is known."""
    return list(itertools.pairwise(sorted(results.log_mls)))


def unresolved_spans(results: Results) -> list[Span]:
    """Returns the spans that the results have only as a block."""
    ends = results.predictive.observations
    firsts = np.append(0, ends[:-1])
    is_block = (ends - firsts > 1) | np.isnan(results.predictive.rss)
    return list(zip(firsts[is_block].tolist(), ends[is_block].tolist(), strict=True))


def learn_span(job: Job, results: Results, span: Span, device: Device) -> tuple[Proposal, ...]:
    """Returns the record's proposals for one span. Nothing that came after it enters them."""
    if job.model.prior.dims > MOST_DIMS:
        raise InputError(
            f"a predictive record takes a proposal at many dates, so it is limited to "
            f"{MOST_DIMS} parameters, and this model has {job.model.prior.dims:,}. "
            "burn_in= still gives a log score"
        )
    (first, last), ordered = span, results.design.settings.exchangeable
    known = [proposal for proposal in results.design.proposals if proposal.count <= last]
    frozen = [proposal for proposal in known if proposal.rounds]
    if not frozen or frozen[-1].count < first:
        # The fit came from a file that has no frozen proposal for this span.
        frozen += learn([Target(job, last)], [known[-1:]], device, ordered)
    return learn_record(job, tuple(frozen), first, last, device, ordered)


def estimate_span(
    job: Job, results: Results, span: Span, proposals: tuple[Proposal, ...], device: Device
) -> Predictive:
    """Returns a row for each observation of a span. Their sum is the rise in log ML across it."""
    (first, last), ordered = span, results.design.settings.exchangeable
    at_first, at_last = results.log_mls[first], results.log_mls[last]
    if first == 0 and results.log_share:
        # Before any data, the marginal likelihood under the whole prior is its valid share.
        at_first = results.log_share
    return estimate_record(
        job, proposals, first, last, at_first, at_last, results.pass_number, device, ordered
    )
