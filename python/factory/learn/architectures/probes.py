"""The posterior network, for cells of many shapes that are recorded at several sites."""

from dataclasses import replace

from factory.learn.architectures import posterior
from factory.learn.encoders.base import Encoder
from factory.learn.encoders.probes import ProbeEncoder
from factory.models.interface import Signal


def _encoder(signal: Signal) -> type[Encoder]:
    return ProbeEncoder if signal.kind == "spiking" else posterior.ARCHITECTURE.encoder(signal)


ARCHITECTURE = replace(posterior.ARCHITECTURE, encoder=_encoder)
