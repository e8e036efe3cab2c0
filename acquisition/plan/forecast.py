from dataclasses import dataclass


@dataclass
class Forecast:
    relaxation_error = 0.0
    blind_directions = 0
    t1_s = {}
    t2_s = {}
    cross_relaxation_per_s = {}
    singlet_lifetime_s = {}


def forecast(request, runs):
    return Forecast()
