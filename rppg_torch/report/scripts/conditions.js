// A study's plot of one measure by condition: a thin line for each subject, and a panel for each group.

function drawConditions(element, { conditions, groups }) {
  const { measure, title } = element.dataset, x = indices(0, conditions.length), gap = 0.03;
  const letters = Math.max(4, Math.floor(element.clientWidth / groups.length / conditions.length / 8));
  const short = (text, most) => plain(text.length > most ? `${text.slice(0, most - 1)}…` : text);
  const isCrowded = conditions.some((name) => name.length > letters);
  const layout = { height: isCrowded ? 320 : 270, margin: { l: 50, r: 6, t: 26, b: 30 }, hovermode: "closest", annotations: [] };
  layout.yaxis = { ...AXIS, title: { text: title } };
  const traces = groups.flatMap((group, index) => {
    const axis = index ? index + 1 : "", domain = [index / groups.length + gap, (index + 1) / groups.length - gap];
    layout[`xaxis${axis}`] = {
      ...AXIS, domain, anchor: "y", range: [-0.5, conditions.length - 0.5], showgrid: false, automargin: true,
      tickvals: x, ticktext: conditions.map((name) => short(name, 16)), tickangle: isCrowded ? -60 : 0,
    };
    const text = short(group.name, Math.floor(element.clientWidth / groups.length / 8));
    layout.annotations.push({ text, x: (domain[0] + domain[1]) / 2, y: 1, xref: "paper", yref: "paper", xanchor: "center", yanchor: "bottom", showarrow: false });
    const series = (name, y, colour, width) => ({
      x, y, xaxis: `x${axis}`, mode: "lines+markers", line: { color: colour, width }, marker: { size: 4 + 2 * width },
      text: y.map((value) => `${plain(name)}: ${fixed(value)}`), hoverinfo: "text",
    });
    return [
      ...group.subjects.map((subject) => series(subject.name, subject[measure], tint(COLOURS.blue, 0.45), 1)),
      series("Mean", group.means[measure], COLOURS.ink, 2.5),
    ];
  });
  plot(element, traces, layout, false);
}
