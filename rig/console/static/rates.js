// Each channel's recent firing rate, over observed time only: a gap is not silence.

const MEMORY_S = 5;

export class Rates {
  #spikes;
  #observedS = 0;
  #untilS = 0;

  constructor(channels) {
    this.#spikes = new Float64Array(channels);
  }

  take({ edges_s, observed, events, channel_index, counts }) {
    const nowS = edges_s.at(-1);
    const kept = Math.exp((this.#untilS - nowS) / MEMORY_S);
    this.#untilS = nowS;
    this.#spikes = this.#spikes.map((spikes) => spikes * kept);
    this.#observedS *= kept;
    let first = 0;
    events.forEach((length, block) => {
      if (observed[block]) {
        const weight = Math.exp((edges_s[block + 1] - nowS) / MEMORY_S);
        this.#observedS += weight * (edges_s[block + 1] - edges_s[block]);
        for (let event = first; event < first + length; event++) {
          this.#spikes[channel_index[event]] += weight * (counts?.[event] ?? 1);
        }
      }
      first += length;
    });
  }

  // NaN once next to nothing has been observed for a while.
  get hz() {
    return this.#spikes.map((spikes) => (this.#observedS > 0.05 ? spikes / this.#observedS : NaN));
  }
}
