"""A laboratory for how schedules and networks change GaBP: simulate, record, replay, compare and draw."""

from distbp.engines.simulated.network import Crash, Network, Outage
from distbp.lab.calibration import calibrate
from distbp.lab.experiments import experiment
from distbp.lab.plots import plot_convergence, plot_map, plot_timeline
from distbp.lab.recording import Recording, record, replay
from distbp.lab.results import Results
from distbp.lab.simulation import simulate
from distbp.lab.trace import Trace
from distbp.messages.schedules import View

__all__ = [
    "Crash",
    "Network",
    "Outage",
    "Recording",
    "Results",
    "Trace",
    "View",
    "calibrate",
    "experiment",
    "plot_convergence",
    "plot_map",
    "plot_timeline",
    "record",
    "replay",
    "simulate",
]
