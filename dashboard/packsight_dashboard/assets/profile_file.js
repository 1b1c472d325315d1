// The Pack types tab's file button: put a laboratory profile's JSON into its form field, for Save to send.
(() => {
  const { setPropsIfShown } = window.packsightCommon;

  // A profile has some kilobytes. A larger file is a mistake, and is cut short so that the page stays usable.
  const MAX_BYTES = 500_000;

  function chooseFile() {
    const picker = document.createElement("input");
    picker.type = "file";
    picker.accept = ".json";
    picker.onchange = async () => {
      const file = picker.files[0];
      if (file) setPropsIfShown({ field: "profile" }, { value: await file.slice(0, MAX_BYTES).text() });
    };
    picker.click();
  }

  // The button comes and goes with its page, so the document listens on its behalf.
  document.addEventListener("click", (event) => {
    if (event.target.closest?.("#choose-profile")) chooseFile();
  });
})();
