"""The learnt energy of docs/local-method.md in plain NumPy, on ASE's neighbours and SciPy's harmonics."""

from math import factorial

import numpy as np
from ase.neighborlist import neighbor_list
from scipy.special import lpmv


def harmonics(vector, max_l):
    height, angle = vector[2] / np.linalg.norm(vector), np.arctan2(vector[1], vector[0])
    return np.array(
        [
            np.sqrt(
                (2 if m else 1) * (2 * degree + 1) * factorial(degree - abs(m)) / factorial(degree + abs(m))
            )
            * lpmv(abs(m), degree, height)
            * (np.sin(m * angle) if m < 0 else np.cos(m * angle))
            for degree in range(max_l + 1)
            for m in range(-degree, degree + 1)
        ]
    )


def radial(r, basis, pair):
    here, outer, inner = 1 / (
        1 + (np.array([r, basis.cutoff, basis.innermost[pair]]) / basis.lengths[pair]) ** 2
    )
    x = (here - outer) / (inner - outer)
    return np.cos(np.arange(basis.n_radial) * np.pi * x) * x * (1 - (r / basis.cutoff) ** 4)


def site_energies(surface, atoms, elements):
    basis, polynomials = surface.basis, surface.basis.invariants.polynomials
    max_l = len(basis.invariants.counts) - 1
    degrees = np.arange(max_l + 1).repeat(2 * np.arange(max_l + 1) + 1)
    density = np.zeros((len(atoms), basis.n_elements, basis.n_radial, len(degrees)))
    for i, j, vector in zip(*neighbor_list("ijD", atoms, basis.cutoff), strict=True):
        of_pair = radial(np.linalg.norm(vector), basis, (elements[i], elements[j]))
        density[i, elements[j]] += np.outer(of_pair, harmonics(vector, max_l))
    energies = []
    for element, own in zip(elements, density, strict=True):
        channels = np.einsum("znmk,znm->mk", surface.mixing[element][:, :, degrees], own)
        terms = polynomials.coefficients * np.append(channels, 1)[polynomials.factors].prod(axis=1)
        energies.append(
            surface.weights[element] @ np.append(np.bincount(polynomials.owners, terms), own[:, :, 0])
        )
    return np.array(energies)
