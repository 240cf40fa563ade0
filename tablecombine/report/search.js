// The search box: keeps the places whose names match, in the table and on the map. A click on the map fills it.
const places = document.getElementById("places"), box = places.querySelector("input");
const plain = text => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
const rows = [...places.querySelectorAll("tbody tr")].map(row => [row, plain(row.cells[0].textContent)]);
const shapes = [...document.querySelectorAll(".map [data-place]")].map(path => [path, plain(path.dataset.place)]);

function show(matches) {
  let found = 0;
  for (const [row, name] of rows) found += !(row.hidden = !matches(name));
  const some = found < rows.length;
  for (const [path, name] of shapes) path.classList.toggle("found", some && matches(name));
  places.classList.toggle("searched", some);
  places.querySelector("output").textContent = some ? `${found} of ${rows.length.toLocaleString("en")}` : "";
}

box.addEventListener("input", () => {
  const sought = plain(box.value);
  show(name => name.includes(sought));
});
for (const [path, own] of shapes) path.addEventListener("click", () => {
  box.value = path.dataset.place;
  show(name => name === own);
});
box.parentNode.hidden = false;
