// The link to the daemon: updates in, orders out, and whether what is shown is live.

const SILENCE_MS = 1200;
const RETRY_MS = 1000;
const ORDER_MS = 2000;
const ARRAYS = {
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  float32: Float32Array,
  float64: Float64Array,
};

const secret = location.hash.slice(1).replace(/[^\w-]/g, "");
const headers = { Authorization: `Bearer ${secret}` };

export class Refused extends Error {}

// Resolves once the daemon has carried it out.
export function order(action, site) {
  return request("order", { method: "POST", body: JSON.stringify({ action, site }) });
}

export async function read(path) {
  return (await request(path)).json();
}

// Follows the session to its end, connecting again whenever the link breaks.
export async function follow({ onDescription, onUpdate, onLost, ask }) {
  let isDescribed = false;
  let hasEnded = false;
  while (!hasEnded) {
    try {
      // Asked each time: unlike a WebSocket, it says why it was refused.
      const description = await read("rig");
      if (!isDescribed) await onDescription(description);
      isDescribed = true;
      await listen(ask, (update) => {
        hasEnded = update.status.ending !== null;
        onUpdate(update);
      });
      if (!hasEnded) onLost();
    } catch (error) {
      onLost(error instanceof Refused ? error.message : undefined);
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

async function request(path, options = {}) {
  const response = await fetch(path, {
    headers,
    signal: AbortSignal.timeout(ORDER_MS),
    ...options,
  });
  if (!response.ok) throw new Refused(await response.text());
  return response;
}

// Resolves when the socket closes or falls silent.
function listen(ask, onUpdate) {
  return new Promise((resolve) => {
    const socket = new WebSocket(`ws://${location.host}/feed`, ["fcf-rig", secret]);
    let timer;
    const hangUp = () => {
      clearTimeout(timer);
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
      resolve();
    };
    const awaitUpdate = (patienceMs) => {
      clearTimeout(timer);
      timer = setTimeout(hangUp, patienceMs);
    };
    socket.binaryType = "arraybuffer";
    socket.onclose = hangUp;
    socket.onopen = () => socket.send(JSON.stringify(ask()));
    socket.onmessage = ({ data }) => {
      const update = JSON.parse(new TextDecoder().decode(data), revive);
      onUpdate(update);
      if (socket.readyState === WebSocket.OPEN) socket.onopen();
      // After the ending, the last scores may take a moment more.
      awaitUpdate(update.status.ending ? 3 * SILENCE_MS : SILENCE_MS);
    };
    awaitUpdate(ORDER_MS);
  });
}

function revive(key, value) {
  if (!value?.$array) return value;
  const text = atob(value.bytes);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return new ARRAYS[value.$array](bytes.buffer);
}
