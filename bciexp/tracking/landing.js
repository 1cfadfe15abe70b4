// Runs before MLflow's own scripts. The bare address leads to the latest runs, and an experiment
// opens on its view. What the user changes there holds until a launch changes the view.
function (latest, views) {
  if (!location.hash && latest) history.replaceState(null, "", latest);
  if (!localStorage.getItem("bciexp-visited")) {
    localStorage.setItem("bciexp-visited", "true");
    localStorage.setItem("mlflow.workflowType_v1", '"machine_learning"');
    localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
  }
  for (const [id, view] of Object.entries(views)) {
    const text = JSON.stringify(view);
    if (text === "{}" || localStorage.getItem(`bciexp-view-${id}`) === text) continue;
    localStorage.setItem(`bciexp-view-${id}`, text);
    localStorage.setItem(`MLflowLocalStorage-1.1-ExperimentPage-["${id}"]-ReactComponentState`, text);
  }
}
