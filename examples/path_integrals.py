"""Run path-integral dynamics of ethanol in i-PI, with the model computing the forces.

Needs i-PI (pip install ipi). Loads the ethanol.aff that train_and_run_langevin.py writes.
"""

import argparse
import os
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
from ase.build import molecule

INPUT = """<simulation verbosity="quiet">
  <output prefix="pimd">
    <properties filename="out" stride="10">
      [ step, temperature{{kelvin}}, potential{{electronvolt}}, kinetic_cv{{electronvolt}} ]
    </properties>
    <trajectory filename="pos" stride="10" format="xyz"> positions{{angstrom}} </trajectory>
    <trajectory filename="uncertainty" stride="10" extra_type="uncertainty"> extras </trajectory>
  </output>
  <total_steps> {steps} </total_steps>
  <prng> <seed> 0 </seed> </prng>
  <ffsocket name="aff" mode="unix"> <address> {address} </address> </ffsocket>
  <system>
    <initialize nbeads="{beads}">
      <file mode="xyz" units="angstrom"> ethanol.xyz </file>
      <cell mode="abc" units="angstrom"> [ 50, 50, 50 ] </cell>
      <velocities mode="thermal" units="kelvin"> 300 </velocities>
    </initialize>
    <forces> <force forcefield="aff"/> </forces>
    <ensemble> <temperature units="kelvin"> 300 </temperature> </ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond"> 0.25 </timestep>
        <thermostat mode="pile_l"> <tau units="femtosecond"> 50 </tau> </thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--beads", type=int, default=8)
parser.add_argument("--steps", type=int, default=1000)
args = parser.parse_args()

address = f"ethanol-{os.getpid()}"
molecule("CH3CH2OH").write("ethanol.xyz", format="xyz")
Path("input.xml").write_text(INPUT.format(steps=args.steps, beads=args.beads, address=address))

programs = Path(sysconfig.get_path("scripts"))  # of this Python environment
with (
    Path("ipi.log").open("w") as log,
    subprocess.Popen([programs / "i-pi", "input.xml"], stdout=log) as server,
):
    client = subprocess.run([programs / "ase-aff", "ipi", "ethanol.aff", "ethanol.xyz", "--unix", address])
    if client.returncode:
        server.terminate()  # it would wait for another client
        raise SystemExit(client.returncode)

kinetic = np.loadtxt("pimd.out")[:, 3]
print(f"Quantum kinetic energy, second half of the run: {kinetic[len(kinetic) // 2 :].mean():.3f} eV")
uncertainties = [np.loadtxt(path) for path in Path().glob("pimd.uncertainty_*")]
print(f"Mean largest force uncertainty of a bead: {np.mean(uncertainties):.3f} eV/Å")
