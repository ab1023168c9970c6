"""The posterior network, for cells of many shapes that are recorded at several sites."""

from dataclasses import replace

from factory.learn.architectures import posterior
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.probes import ProbeEncoder
from factory.models.interface import Signal


def _encoder(signal: Signal) -> type[Encoder]:
    return ProbeEncoder if signal.kind == "spiking" else posterior.ARCHITECTURE.encoder(signal)


# The first output is trained to be a median. Cells of several types give a parameter several
# modes, and the median then leaps from one to another, with a larger square error than the mean.
ARCHITECTURE = replace(posterior.ARCHITECTURE, encoder=_encoder, answers_with_mean=True)
