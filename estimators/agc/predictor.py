"""Adaptive Granger causality as a resting predictor."""

import math

import numpy as np

from estimators.agc import maps
from estimators.agc.design import RegressionDesign, as_stimuli, sites_of
from estimators.agc.least_squares import Moments
from estimators.agc.tracking import blocks, check_channels, suggested_memory_s
from estimators.predictors.rest import NotEnoughData, Options, Prediction, Rest


def adaptive_granger(rest: Rest, options: Options) -> Prediction:
    """Each link's deviance beyond chance, averaged over the rest. Like the effect that it is to
    predict, it has no sign. The p-value is that of one fit to the whole rest.
    """
    spikes, no_stimuli = rest.spikes, as_stimuli(())
    check_channels(spikes)
    design, memory_s = RegressionDesign.of(spikes), suggested_memory_s(spikes)
    recent, whole = Moments(design, sites_of(no_stimuli)), Moments(design, sites_of(no_stimuli))
    start_tick = spikes.align(spikes.start_tick)
    n_bins = (spikes.stop_tick - start_tick) // design.bin_ticks
    excess, fits = np.zeros((2, spikes.n_channels, spikes.n_channels))
    unfitted_s = 0.0
    for block in blocks(design, spikes, no_stimuli, start_tick, n_bins):
        recent.forget(math.exp(-block.bins * design.bin_s / memory_s))
        recent.add(block)
        whole.add(block)
        unfitted_s += block.rows * design.bin_s
        if unfitted_s >= memory_s / 2 and (fit := recent.fit()):
            excess += np.nan_to_num(fit.deviance() - design.windows)
            fits += fit.tested
            unfitted_s = 0.0
    overall = whole.fit()
    if overall is None:
        raise NotEnoughData(
            f"too little rest: {spikes.observed_s:.1f} s in bins of {design.bin_s * 1000:g} ms "
            f"cannot fix the {design.windows * spikes.n_channels} coefficients of each channel"
        )
    deviance = overall.deviance()
    # A link that no memory could test, as in a very short rest, takes the whole rest's value.
    matrix = np.divide(excess, fits, out=deviance - design.windows, where=fits > 0)
    return Prediction(matrix, maps.p_values(deviance, design.windows).astype(np.float64))
