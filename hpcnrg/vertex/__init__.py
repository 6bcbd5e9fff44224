"""Self-energy and vertex estimators."""

from hpcnrg.vertex.dense import ByNumbers, DenseVertices
from hpcnrg.vertex.estimators import ASYMPTOTIC_PARTS, Component, attach_legs, frequencies, leg_frequencies
from hpcnrg.vertex.parts import Parts, asymptotic_parts, planes_per_batch, time_ordered, total, vertex_parts
from hpcnrg.vertex.selection import probed, rivals, with_spins
from hpcnrg.vertex.self_energy import OneParticle, hartree_term, interaction_is_huge, inverse, one_particle_legs
