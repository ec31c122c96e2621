"""The baseline that needs no recording: effects fall with distance."""

import numpy as np
import scipy

from estimators.predictors.rest import NotEnoughData, Options, Prediction, Rest


def nearness(rest: Rest, options: Options) -> Prediction:
    """1 / (1 + distance / pitch), the pitch being the median distance to a nearest neighbour."""
    if rest.positions_um is None:
        raise NotEnoughData("it needs the channels' positions: give a layout")
    distance = scipy.spatial.distance.cdist(rest.positions_um, rest.positions_um)
    nearest = np.where(distance > 0, distance, np.inf).min(axis=1)
    if np.isinf(nearest).all():
        raise NotEnoughData("it needs channels at two or more positions: check the layout")
    return Prediction(1 / (1 + distance / np.median(nearest[np.isfinite(nearest)])))
