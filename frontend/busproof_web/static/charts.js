// Fines over time, stacked by kind. The colours are those of the kinds' symbols on the page.

const { labels, titles, series, currency } = JSON.parse(document.getElementById("timeline").textContent);
const language = document.documentElement.lang;
const formats = {
  count: new Intl.NumberFormat(language),
  amount: new Intl.NumberFormat(language, { style: "currency", currency, minimumFractionDigits: 0 }),
};
const page = getComputedStyle(document.body);
const toneOf = (kind) =>
  getComputedStyle(document.querySelector(`.symbol.${kind}`)).getPropertyValue("--tone");
let measure = "count";

await document.fonts.ready;
Chart.defaults.font.family = page.fontFamily;
Chart.defaults.color = page.getPropertyValue("--quiet");

const chart = new Chart(document.querySelector(".chart canvas"), {
  type: "bar",
  data: {
    labels,
    datasets: series.map((entry) => ({
      label: entry.name,
      data: entry[measure],
      backgroundColor: toneOf(entry.kind),
      borderColor: "#fff",
      borderWidth: { top: 1 },
      maxBarThickness: 40,
    })),
  },
  options: {
    animation: false,
    maintainAspectRatio: false,
    interaction: { mode: "index", intersect: false },
    scales: {
      x: { stacked: true, grid: { display: false }, ticks: { maxRotation: 0, autoSkipPadding: 24 } },
      y: {
        stacked: true,
        suggestedMax: 4,
        border: { display: false },
        grid: { color: page.getPropertyValue("--rule") },
        ticks: { precision: 0, maxTicksLimit: 6, callback: (value) => formats[measure].format(value) },
      },
    },
    plugins: {
      legend: { position: "bottom", align: "start", labels: { boxWidth: 10, boxHeight: 10 } },
      tooltip: {
        filter: (item) => item.raw > 0,
        callbacks: {
          title: ([item]) => item && titles[item.dataIndex],
          label: (item) => `${item.dataset.label}: ${formats[measure].format(item.raw)}`,
        },
      },
    },
  },
});

const buttons = document.querySelectorAll("[data-measure]");
for (const button of buttons) {
  button.addEventListener("click", () => {
    measure = button.dataset.measure;
    for (const other of buttons) other.setAttribute("aria-pressed", other === button);
    series.forEach((entry, at) => (chart.data.datasets[at].data = entry[measure]));
    chart.update();
  });
}
