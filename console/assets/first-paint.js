// Modules run after the first paint, which would flash the wrong theme.
try {
  document.documentElement.dataset.theme = localStorage.getItem("selfserv.theme") ?? "system";
} catch {
  // Storage is blocked, so the system's theme holds.
}
