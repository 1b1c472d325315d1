// The Data page's drop zone: send the file to the server, and open its preview.
// The file goes straight to the API. Through a Dash callback it would be base64, and limited to a batch's size.
(() => {
  const { navigate, setPropsIfShown } = window.packsightCommon;

  // The server refuses a longer name (UploadOptions in packsight_compute/jobs/uploads.py).
  const MAX_NAME_LENGTH = 200;

  function showStatus(text) {
    setPropsIfShown("drop-label", { children: text });
  }

  async function upload(file) {
    showStatus(`Sending ${file.name}…`);
    try {
      const response = await fetch("/api/v1/uploads/held", { method: "POST", body: file });
      const body = await response.json();
      if (response.ok) {
        navigate({ upload: body.key, name: file.name.slice(0, MAX_NAME_LENGTH) }, new URLSearchParams());
      } else {
        showStatus(body.detail);
      }
    } catch {
      showStatus("The file did not arrive. It may be over the size limit; try again, or use packsight import.");
    }
  }

  function chooseFile() {
    const picker = document.createElement("input");
    picker.type = "file";
    picker.onchange = () => {
      if (picker.files[0]) upload(picker.files[0]);
    };
    picker.click();
  }

  // The drop zone comes and goes with its page, so the document listens on its behalf.
  function onDropZone(eventName, handler) {
    document.addEventListener(eventName, (event) => {
      if (event.target.closest?.("#drop")) handler(event);
    });
  }

  onDropZone("click", chooseFile);
  // A browser allows a drop only where the default of dragover is prevented.
  onDropZone("dragover", (event) => event.preventDefault());
  onDropZone("drop", (event) => {
    event.preventDefault();
    if (event.dataTransfer.files[0]) upload(event.dataTransfer.files[0]);
  });
})();
