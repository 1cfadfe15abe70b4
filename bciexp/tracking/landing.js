// Runs before MLflow's own scripts. The bare address leads to the latest runs, and an experiment
// opens on its view. What the user changes there holds until a launch changes the view.
// `states` has the state of each experiment's view, by the experiment's id.
function (latestPage, states) {
  if (!location.hash && latestPage) history.replaceState(null, "", latestPage);
  if (!localStorage.getItem("bciexp-visited")) {
    // Choose "Model training", and keep MLflow's assistant from opening over the table.
    localStorage.setItem("bciexp-visited", "true");
    localStorage.setItem("mlflow.workflowType_v1", '"machine_learning"');
    localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
  }
  for (const [id, state] of Object.entries(states)) {
    const text = JSON.stringify(state);
    if (text === "{}" || localStorage.getItem(`bciexp-view-${id}`) === text) continue;
    localStorage.setItem(`bciexp-view-${id}`, text);
    localStorage.setItem(`MLflowLocalStorage-1.1-ExperimentPage-["${id}"]-ReactComponentState`, text);
  }
}
