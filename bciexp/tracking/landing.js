// Runs before MLflow's own scripts. The bare address leads to the latest runs, and an experiment
// opens on its view. What the user changes there holds until a launch changes the view.
// `landing` has that page, each experiment's view by its id, and the start of the latest launch.
function (landing, landingPath) {
  const [latestPage, states] = landing;
  if (!location.hash) {
    if (latestPage) history.replaceState(null, "", latestPage);
    // A launch logs nothing until it has read its data. So follow it until the user takes over.
    let isFollowing = true;
    for (const event of ["pointerdown", "keydown", "wheel", "hashchange"]) {
      addEventListener(event, () => (isFollowing = false), { capture: true, passive: true });
    }
    setInterval(async () => {
      if (!isFollowing) return;
      const latest = await fetch(landingPath).then((answer) => answer.json()).catch(() => landing);
      if (isFollowing && JSON.stringify(latest) !== JSON.stringify(landing)) location.replace("/");
    }, 2000);
  }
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
