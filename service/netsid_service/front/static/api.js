// Calls to the service. The key travels in a header, never in an address.
const root = new URL("..", import.meta.url);
const UNREACHABLE = "The service cannot be reached. Check that it is running.";

export const key = {
  get: () => sessionStorage.getItem("netsid-key"),
  set: (secret) => sessionStorage.setItem("netsid-key", secret),
  forget: () => sessionStorage.removeItem("netsid-key"),
};

const authorization = () => (key.get() ? { Authorization: `Bearer ${key.get()}` } : {});

function problem(status, body) {
  let detail;
  try {
    detail = JSON.parse(body).detail;
  } catch {
    // A proxy's error page is not JSON.
  }
  return Object.assign(new Error(detail ?? `The service answered with status ${status}.`), { status });
}

export async function request(path, method = "GET", body = undefined) {
  const [type, content] = body instanceof Blob ? ["octet-stream", body] : ["json", JSON.stringify(body)];
  const headers = { ...authorization(), ...(body && { "Content-Type": `application/${type}` }) };
  const response = await fetch(new URL(path, root), { method, headers, body: content }).catch(() => {
    throw new Error(UNREACHABLE);
  });
  if (!response.ok) throw problem(response.status, await response.text());
  return response;
}

export const json = async (...parts) => (await request(...parts)).json();

/** The plant in a file or text of any form, as JSON. */
export const parsePlant = (content, options = {}) =>
  json(`v1/plants/parsed?${new URLSearchParams(options)}`, "POST", new Blob([content]));

/** Resolves to the dataset. Unlike fetch, XMLHttpRequest tells how much has been sent. */
export function upload(file, options, onProgress) {
  return new Promise((resolve, reject) => {
    const query = new URLSearchParams({ name: file.name.slice(0, 200), ...options });
    const call = new XMLHttpRequest();
    call.open("POST", new URL(`v1/datasets?${query}`, root));
    for (const [name, value] of Object.entries(authorization())) call.setRequestHeader(name, value);
    call.setRequestHeader("Content-Type", "application/octet-stream");
    call.upload.onprogress = (event) => onProgress(event.loaded / (event.total || 1));
    call.onerror = () => reject(new Error(UNREACHABLE));
    call.onload = () =>
      call.status === 201 ? resolve(JSON.parse(call.responseText)) : reject(problem(call.status, call.responseText));
    call.send(file);
  });
}
