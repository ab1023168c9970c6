"""The sizes of the synthetic cortical cells, after those of Markram et al. (2015)."""

from dataclasses import dataclass

from factory.cells.cortical_membranes import INTERNEURON

_PYRAMIDAL = {"L23": "cADpyr229", "L4": "cADpyr230", "L5": "cADpyr232", "L6": "cADpyr231"}


@dataclass(frozen=True)
class Trunk:
    height_um: float  # of its highest tip above the soma; negative if it points down
    diameter_um: float  # at the soma
    obliques_um: float  # their whole length
    tuft_um: float = 0
    obliques_end: float = 0.55  # the share of the trunk that bears them
    taper: float = 0.55  # the share of its diameter that it has lost at its end
    tuft_height_um: float = 100


@dataclass(frozen=True)
class Axon:
    """A stub of two sections. Its spike's dipole opposes the dendrites', so its sizes matter."""

    start_um: float  # below the soma's centre, at its end
    diameters_um: tuple[float, float]


@dataclass(frozen=True)
class CellShape:
    e_type: str
    soma_um2: float
    basal_um: float
    reach_um: float  # of the basal dendrites
    trunks: tuple[Trunk, ...] = ()
    flattening: float = 1.0
    droop: float = 0.0  # the basal dendrites sink by this share of their distance from the soma
    areas_um2: tuple[float, float] | None = None  # to which the basal and apical ones are widened
    axon: Axon | None = None  # The default is 1 µm thick, from the centre of a round soma.


def _pyramid(layer: str, basal_um: float, *trunks: Trunk, soma_um2: float = 600) -> CellShape:
    return CellShape(_PYRAMIDAL[layer], soma_um2, basal_um, 220 if layer == "L5" else 150, trunks)


# These have each layer's mean dendritic length; the shapes and diameters are ours. A tufted cell
# comes in several heights, so that its tuft lies near the pia at any depth.
BY_LAYER = {
    "L1 interneuron": CellShape(INTERNEURON, 500, 1800, 150, flattening=0.25),
    "interneuron": CellShape(INTERNEURON, 750, 4000, 150),
    "L23 pyramid 150": _pyramid("L23", 2600, Trunk(150, 1.8, 260, 1300)),
    "L23 pyramid 315": _pyramid("L23", 2400, Trunk(315, 1.8, 650, 950)),
    "L23 pyramid 485": _pyramid("L23", 2300, Trunk(485, 1.8, 780, 750)),
    "L4 pyramid": _pyramid("L4", 3400, Trunk(450, 1.8, 1700)),
    "L4 stellate": _pyramid("L4", 5500),
    "L5 tufted 840": _pyramid("L5", 5700, Trunk(840, 4, 5000, 3600), soma_um2=1300),
    "L5 tufted 1015": _pyramid("L5", 5600, Trunk(1015, 4, 5000, 3500), soma_um2=1300),
    "L5 tufted 1190": _pyramid("L5", 5500, Trunk(1190, 4, 5000, 3400), soma_um2=1300),
    "L5 slender": _pyramid("L5", 4400, Trunk(700, 2.5, 3000), soma_um2=800),
    "L6 tufted to L1": _pyramid("L6", 2700, Trunk(1350, 2, 2000, 800)),
    "L6 tufted to L4": _pyramid("L6", 2900, Trunk(850, 2, 2300, 800)),
    "L6 untufted": _pyramid("L6", 3400, Trunk(600, 2, 2700)),
    "L6 inverted": _pyramid("L6", 3600, Trunk(-450, 2, 2600)),
    "L6 bipolar": _pyramid("L6", 2400, Trunk(600, 1.8, 1900), Trunk(-400, 1.8, 1400)),
}


# These have the mean lengths, areas and heights of each m-type's Blue Brain packages, and their
# spread of membrane over depth. A spike's field goes with the trunk's cross-section, so its
# diameters are those that conduct as the packages' do, on the path to their highest tip.
# fmt: off
BY_M_TYPE = {
    "L1 cell": CellShape(
        INTERNEURON, 660, 1600, 180,
        flattening=0.6, droop=0.1, areas_um2=(3800, 0), axon=Axon(8.5, (0.9, 0.51)),
    ),
    "upper interneuron": CellShape(
        INTERNEURON, 710, 4370, 220,
        flattening=1.7, droop=-0.2, areas_um2=(9400, 0), axon=Axon(11, (0.83, 0.45)),
    ),
    "deep interneuron": CellShape(
        INTERNEURON, 770, 4480, 320,
        flattening=1.2, droop=0.1, areas_um2=(9900, 0), axon=Axon(11, (0.97, 0.45)),
    ),
    "L23_PC": CellShape(
        _PYRAMIDAL["L23"], 490, 3165, 180, (Trunk(400, 1.3, 1200, 1200, 0.8, 0.4, 200),),
        flattening=1.7, droop=0.2, areas_um2=(6500, 6000), axon=Axon(8, (0.66, 0.46)),
    ),
    "L4_PC": CellShape(
        _PYRAMIDAL["L4"], 630, 4706, 180, (Trunk(570, 1.7, 1300, 900, 0.2, 0.35, 300),),
        flattening=1.2, droop=0.3, areas_um2=(9200, 6600), axon=Axon(9, (0.65, 0.54)),
    ),
    "L4_SP": CellShape(
        _PYRAMIDAL["L4"], 520, 2759, 180, (Trunk(680, 1.1, 900, 300, 0.1, 0.23, 300),),
        flattening=1.1, droop=0.1, areas_um2=(6200, 4400), axon=Axon(8.5, (0.82, 0.5)),
    ),
    "L4_SS": CellShape(
        _PYRAMIDAL["L4"], 840, 1889, 180, (Trunk(270, 1.5, 1900, 300, 0.6, 0.5),),
        flattening=1.5, droop=0.2, areas_um2=(4900, 6100), axon=Axon(8.5, (0.67, 0.67)),
    ),
    "L5_TTPC1": CellShape(
        _PYRAMIDAL["L5"], 1420, 7422, 220, (Trunk(1070, 2.4, 5300, 3900, 0.5, 0.58, 300),),
        flattening=1.4, droop=0.1, areas_um2=(17900, 26700), axon=Axon(14, (1.59, 1.59)),
    ),
    "L5_TTPC2": CellShape(
        _PYRAMIDAL["L5"], 1700, 6691, 220, (Trunk(1150, 3, 6200, 1800, 0.8, 0.59, 300),),
        flattening=1, droop=0, areas_um2=(17300, 29500), axon=Axon(16, (1.79, 1.79)),
    ),
    "L5_UTPC": CellShape(
        _PYRAMIDAL["L5"], 570, 3948, 180, (Trunk(620, 1.1, 3000, 1200, 0.7, 0.41, 300),),
        flattening=1.3, droop=0.3, areas_um2=(6000, 8000), axon=Axon(8.5, (1.28, 0.23)),
    ),
    "L5_STPC": CellShape(
        _PYRAMIDAL["L5"], 1000, 4592, 180, (Trunk(950, 1.1, 4600, 1500, 0.5, 0.46, 400),),
        flattening=1.7, droop=0.6, areas_um2=(7400, 9900), axon=Axon(9.5, (0.73, 0.14)),
    ),
    "L6_IPC": CellShape(
        _PYRAMIDAL["L6"], 480, 2894, 180, (Trunk(-610, 1.3, 3500, 300, 0.6, 0.57),),
        flattening=1.4, droop=0.3, areas_um2=(4000, 6700), axon=Axon(7, (0.63, 0.28)),
    ),
    "L6_BPC": CellShape(
        _PYRAMIDAL["L6"], 660, 3057, 180,
        (Trunk(820, 1.4, 2300, 0, 0.8, 0.8), Trunk(-390, 1.4, 1900, 0, 0.8, 0.8)),
        flattening=0.9, droop=0.2, areas_um2=(5000, 8700), axon=Axon(8, (0.68, 0.5)),
    ),
    "L6_UTPC": CellShape(
        _PYRAMIDAL["L6"], 570, 4320, 180, (Trunk(1030, 1.3, 3200, 0, 0.4, 0.8),),
        flattening=0.9, droop=0.6, areas_um2=(6000, 6200), axon=Axon(7.5, (0.68, 0.29)),
    ),
    "L6_TPC_L1": CellShape(
        _PYRAMIDAL["L6"], 710, 3365, 180, (Trunk(970, 1.8, 3900, 900, 0.5, 0.47, 400),),
        flattening=1.7, droop=-0.2, areas_um2=(5700, 13000), axon=Axon(8, (0.87, 0.72)),
    ),
    "L6_TPC_L4": CellShape(
        _PYRAMIDAL["L6"], 480, 2555, 180, (Trunk(940, 1.6, 4100, 300, 0.6, 0.71),),
        flattening=0.7, droop=0.4, areas_um2=(4600, 9900), axon=Axon(7.5, (0.76, 0.36)),
    ),
}
# fmt: on
SHAPES = BY_LAYER | BY_M_TYPE  # a shape's place here is its seed: add new ones at the end
