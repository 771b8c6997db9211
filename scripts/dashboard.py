"""The wandb workspace for ndtnn's runs, defined in code. Needs the `dashboard` extra.

Without --save it is only built and listed, which needs no account and no network.
"""

import argparse

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

CURVES = ("residual_mean", "l2_error", "h1_error", "error_estimate")


def workspace(entity: str, project: str) -> workspaces.Workspace:
    training = [
        panels.LinePlot(title=f"{key} against step", x="step", y=[key], log_x=True, log_y=True)
        for key in CURVES
    ]
    training.append(
        panels.LinePlot(title="energy against step", x="step", y=["energy"], log_x=True)
    )
    studies = [
        panels.ScatterPlot(
            title=f"{figure} against {key}",
            x=panels.Config(key),
            y=panels.SummaryMetric(figure),
            log_x=True,
            log_y=True,
        )
        for figure, key in (("l2_error", "delta"), ("h1_error", "delta"), ("seconds", "dim"))
    ]
    sections = [
        workspaces.Section(name="Training", panels=training, is_open=True),
        workspaces.Section(name="Studies", panels=studies, is_open=True),
    ]
    return workspaces.Workspace(entity=entity, project=project, name="ndtnn", sections=sections)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--project", default="ndtnn")
    parser.add_argument("--save", metavar="ENTITY", help="save it for this wandb user or team")
    options = parser.parse_args()
    built = workspace(options.save or "", options.project)
    for section in built.sections:
        print(f"{section.name}: {', '.join(panel.title for panel in section.panels)}")
    if options.save:
        print(built.save().url)


if __name__ == "__main__":
    main()
