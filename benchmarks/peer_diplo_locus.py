"""A scan for selection, against diplo-locus on its default grid of 1,001 frequencies."""

import functools
from collections.abc import Iterator

import numpy as np
from diplo_locus.likelihood import SelHmm
from hidden import (
    CHROMOSOMES,
    GENERATIONS,
    MUTATION,
    SAMPLE,
    SCAN,
    SELECTION,
    allele_counts,
    scan_error,
    scanned,
)
from timing import Case


def on_its_grid(counts: np.ndarray) -> np.ndarray:
    sizes, times = np.full(counts.shape, SAMPLE), np.append(0, GENERATIONS)  # the start comes first
    models = (
        SelHmm(CHROMOSOMES / 2, s / 2, s, MUTATION, MUTATION, "uniform", sampleSizesSet={SAMPLE})
        for s in SELECTION.tolist()
    )
    return np.array([model.computeLogLikelihood(times, sizes, counts) for model in models])


def cases() -> Iterator[Case]:
    counts = allele_counts(200)
    ours, theirs = (functools.partial(scan, counts) for scan in (scanned, on_its_grid))
    yield Case(SCAN, ours, "diplo-locus", theirs, 0.25, scan_error, scan_error, repeats=3)
