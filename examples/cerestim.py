"""A class of the lab's own around a vendor's library: Blackrock's CereStim, through its wrapper.

    fcf-rig bridge blackrock --rig examples/cerestim.toml --code examples/cerestim.py

For a CereStim, prefer `system = "cerestim"`, which can stop a train: the library's `stop` does not
end one that `manualStimulus` began. This class has met only a fake of the library.
"""

import cerestim

from rig.bridges import Stimulator

PATTERN = 1


class CereStim(Stimulator):
    def __init__(self, device=0):
        self.library = cerestim.BStimulator()
        self.library.scanForDevices()
        succeed(self.library.setDevice(device))
        succeed(self.library.connect(cerestim.BINTERFACE_DEFAULT, None))

    def prepare(self, site, train):
        (first_ua, first_us), (second_ua, second_us) = train.phases
        # By name: the number for each polarity differs between the vendor's languages.
        first = cerestim.BWF_CATHODIC_FIRST if train.cathodic_first else cerestim.BWF_ANODIC_FIRST
        numbers = first_ua, second_ua, first_us, second_us, train.frequency_hz, train.interphase_us
        whole = [round(number) for number in numbers]  # so ask for a whole number of hertz
        succeed(self.library.configureStimulusPattern(PATTERN, first, train.pulses, *whole))
        self.electrode = int(site)

    def fire(self):
        succeed(self.library.manualStimulus(self.electrode, PATTERN))

    def stop(self):
        self.library.stop()  # it reports an error if nothing is playing

    def close(self):
        self.library.disconnect()


def succeed(result):
    if result != 0:
        raise RuntimeError(f"the CereStim library returned {result}")
