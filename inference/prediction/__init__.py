"""Predict when the labels of any model will hold.

::

    prediction = predict(model, posterior, start_time=12.0, horizon=200.0, until="failed")
    life = prediction.first_time("failed")
    life.quantile(0.05), life.censored

``posterior`` is a filter's weighted sample; leave it out to start from the model's own initial
state. A :class:`Prediction` also gives the probability at a time and within an interval, which
label came first, and the states and sensor readings that were recorded. :func:`join` makes one
prediction of independent parts that were predicted apart.
"""

from ppl_nas.inference.prediction.joining import join
from ppl_nas.inference.prediction.predictor import predict
from ppl_nas.inference.prediction.results import FirstTime, Prediction

__all__ = ["FirstTime", "Prediction", "join", "predict"]
