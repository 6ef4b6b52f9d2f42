// Small comforts. Every page can be read, filtered and paged without them.

const NEWS_EVERY_MS = 5000;

// A shared address should hold only what was chosen.
for (const form of document.querySelectorAll("form.tidy")) {
  form.addEventListener("formdata", ({ formData }) => {
    for (const [name, value] of [...formData]) if (!value) formData.delete(name);
  });
}

for (const button of navigator.clipboard ? document.querySelectorAll("[data-copy]") : []) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = button.dataset.done;
  });
}

const upload = document.querySelector("form.upload");
if (upload) {
  const file = upload.elements.file;
  const status = upload.querySelector("[data-busy]");
  file.addEventListener("change", () => {
    const tooLarge = file.files[0]?.size > Number(upload.dataset.limit);
    file.setCustomValidity(tooLarge ? upload.dataset.tooLarge : "");
  });
  upload.addEventListener("submit", () => (status.textContent = status.dataset.busy));
  addEventListener("pageshow", () => (status.textContent = ""));
}

// New fines are offered, not pushed in, so that nothing moves under a reader.
const news = document.querySelector(".news");
if (news) {
  const timer = setInterval(async () => {
    if (document.hidden) return;
    const status = await fetch(news.dataset.url).then((reply) => reply.json()).catch(() => null);
    if (status?.fines > Number(news.dataset.fines)) {
      news.querySelector("a").hidden = false;
      clearInterval(timer);
    }
  }, NEWS_EVERY_MS);
}

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

for (const all of document.querySelectorAll("[data-tick-all]")) {
  all.hidden = false;
  all.addEventListener("change", () => {
    for (const box of all.closest("table").querySelectorAll("tbody [type=checkbox]")) box.checked = all.checked;
  });
}
