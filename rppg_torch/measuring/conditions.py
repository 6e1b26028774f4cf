"""A study's rate and HRV by condition, for each subject and each group.

A condition is a `trial_type` of the events. With no events, it is a label of the recordings.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

from rppg_torch.report.folders import FolderNames
from rppg_torch.running.outcomes import Outcome

MEASURES = ("rate_bpm", "rmssd_ms", "sdnn_ms", "breathing_per_min")
MAX_CONDITIONS, MAX_GROUPS, MAX_SUBJECTS = 20, 8, 500  # that are shown

_CONDITION_LABELS = ("condition", "trial_type", "task")
_WHOLE, _UNNAMED, _EVERYONE = "Whole recording", "(none)", "All subjects"

Values = dict[str, list[float]]
"""Those of each of the `MEASURES`."""


def by_condition(outcomes: Iterable[Outcome], folders: FolderNames) -> dict[str, Any] | None:
    """What the overview shows; `None` if the study has neither conditions nor groups.

    Only events and recordings that are `ok` count. A subject's value is the mean of theirs, and a group's the
    mean of its subjects', so that each person counts once. Every text in `plot` has been through `folders`.
    """
    of_events: dict[tuple[str, str], Values] = {}
    of_recordings: list[tuple[str, dict[str, str], dict[str, Any]]] = []
    labels: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))  # by name and subject
    n_events = n_left_out = 0
    for outcome in outcomes:
        for name, value in outcome.labels.items():
            labels[name][outcome.subject].add(value)
        for event in outcome.events:
            _add(of_events.setdefault((outcome.subject, event["trial_type"] or _UNNAMED), {}), event)
        n_events += len(outcome.events)
        n_left_out += sum(event["status"] != "ok" for event in outcome.events)
        row = next((found["row"] for found in outcome.results.values()), {"status": "failed"})
        of_recordings.append((outcome.subject, outcome.labels, row))

    label = None if n_events else _condition_label(labels)
    groupings = {name: groups for name in labels if name != label and (groups := _groups(labels[name]))}
    if not (n_events or label or groupings):
        return None
    cells = of_events
    if not n_events:
        for subject, its_labels, row in of_recordings:
            condition = (its_labels.get(label) or _UNNAMED) if label else _WHOLE
            _add(cells.setdefault((subject, condition), {}), row)
            n_left_out += row["status"] != "ok"
    shown = _shown(cells, groupings, folders)
    return shown | {"unit": "event" if n_events else "recording", "n_left_out": n_left_out}


def _add(values: Values, row: Mapping[str, Any]) -> None:
    for name in MEASURES:
        if row["status"] == "ok" and row.get(name) is not None:
            values.setdefault(name, []).append(row[name])


def _condition_label(labels: Mapping[str, Mapping[str, set[str]]]) -> str | None:
    """One that is named so, or else the first that takes a few values, and several for some subject."""
    varying = [
        name
        for name, of_subject in labels.items()
        if any(len(values) > 1 for values in of_subject.values())
        and len(set().union(*of_subject.values())) <= MAX_GROUPS
    ]
    return next((name for name in (*_CONDITION_LABELS, *varying) if name in labels), None)


def _groups(of_subject: Mapping[str, set[str]]) -> dict[str, list[str]]:
    """The subjects with each value of a label; none unless it sorts each into one of a few groups."""
    groups: dict[str, list[str]] = defaultdict(list)
    for subject, values in of_subject.items():
        if len(values) > 1:
            return {}
        groups[min(values) or _UNNAMED].append(subject)
    return groups if 1 < len(groups) <= MAX_GROUPS else {}


def _shown(
    cells: Mapping[tuple[str, str], Values],
    groupings: Mapping[str, Mapping[str, list[str]]],
    folders: FolderNames,
) -> dict[str, Any]:
    means = {key: {name: fmean(some) for name, some in values.items()} for key, values in cells.items()}
    subjects, all_conditions = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    conditions = all_conditions[:MAX_CONDITIONS]

    def pooled(members: Sequence[str], condition: str) -> dict[str, Any]:
        found = [means.get((subject, condition), {}) for subject in members]
        known = {name: [one[name] for one in found if name in one] for name in MEASURES}
        return {
            name: {
                "mean": fmean(some) if some else None,
                "sd": stdev(some) if some[1:] else None,
                "n": len(some),
            }
            for name, some in known.items()
        }

    def course(subject: str) -> dict[str, Any]:
        values = {name: [means.get((subject, one), {}).get(name) for one in conditions] for name in MEASURES}
        return {"name": folders.hide(subject), **values}

    def panel(title: str, members: Sequence[str]) -> dict[str, Any]:
        each = [pooled(members, condition) for condition in conditions]
        return {
            "name": folders.hide(title),
            "subjects": list(map(course, members[:MAX_SUBJECTS])),
            "means": {name: [one[name]["mean"] for one in each] for name in MEASURES},
        }

    named = {
        f"{name}: {value}": members for name, groups in groupings.items() for value, members in groups.items()
    }
    main = "group" if "group" in groupings else next(iter(groupings), None)
    panels = groupings[main] if main else {_EVERYONE: subjects}
    group_of = {subject: value for value, members in panels.items() for subject in members}
    return {
        "groups": [
            {"condition": condition, "group": title, **pooled(members, condition)}
            for condition in conditions
            for title, members in ({_EVERYONE: subjects} | named).items()
        ],
        "subjects": [
            {
                "subject": subject,
                "group": group_of.get(subject),
                "condition": condition,
                **means[subject, condition],
            }
            for subject in subjects[:MAX_SUBJECTS]
            for condition in conditions
            if (subject, condition) in means
        ],
        "main_label": main,
        "is_cut": len(all_conditions) > MAX_CONDITIONS or len(subjects) > MAX_SUBJECTS,
        "plot": {"conditions": folders.hide(conditions), "groups": [panel(*one) for one in panels.items()]},
    }
