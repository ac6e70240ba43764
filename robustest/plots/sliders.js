// Connect each figure's sliders to its stored paths. Running this again is harmless.
for (const figure of document.querySelectorAll(".robustest-figure:not([data-ready])")) {
  const data = figure.querySelector('script[type="application/json"]');
  if (!data) continue;
  figure.dataset.ready = "";
  const { strings, frames, texts } = JSON.parse(data.textContent);
  const sliders = figure.querySelectorAll("input");
  const slots = figure.querySelectorAll("[data-slot]");
  const redraw = () => {
    let position = 0;
    sliders.forEach((slider, i) => {
      const text = texts[i][slider.valueAsNumber];
      slider.nextElementSibling.textContent = text;
      slider.setAttribute("aria-valuetext", text);
      position = position * texts[i].length + slider.valueAsNumber;
    });
    slots.forEach((slot, i) => {
      const value = strings[frames[position][i]];
      if (slot.tagName === "path") slot.setAttribute("d", value);
      else slot.textContent = value;
    });
  };
  figure.addEventListener("input", redraw);
  redraw();
}
