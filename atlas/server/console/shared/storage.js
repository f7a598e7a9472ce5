// What the browser keeps between visits. It may refuse, and the console then just forgets.

export function recall(name, otherwise, storage = "localStorage") {
  try {
    return JSON.parse(window[storage].getItem(`atlas.${name}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

export function remember(name, value, storage = "localStorage") {
  try {
    window[storage].setItem(`atlas.${name}`, JSON.stringify(value));
  } catch {
    // Storage is full or switched off.
  }
}
