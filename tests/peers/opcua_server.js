// node-opcua as a plant's server: node opcua_server.js PORT FOLDER
// Prints "ready" and its certificate's path. It trusts the certificates in FOLDER/trusted/certs.
const opcua = require("node-opcua");

const [port, folder] = process.argv.slice(2);

async function main() {
  const certificates = new opcua.OPCUACertificateManager({ rootFolder: folder });
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    serverCertificateManager: certificates,
    userCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: `${folder}/users` }),
    userManager: { isValidUser: (name, password) => name === "anna" && password === "right" },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 3 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  space.registerNamespace("urn:peer:first");
  const mill = space.registerNamespace("urn:peer:mill");
  const add = (name, dataType, value, status = "Good", time = new Date()) =>
    mill
      .addVariable({ nodeId: `s=${name}`, browseName: name, dataType, organizedBy: "ObjectsFolder" })
      .setValueFromSource({ dataType, value }, opcua.StatusCodes[status], time);
  add("Current", "Float", 68.5);
  add("Count", "Int32", -7);
  add("Running", "Boolean", true);
  add("Doubtful", "Double", 1.5, "UncertainLastUsableValue");
  add("Broken", "Double", 1.5, "BadSensorFailure");
  add("Old", "Double", 1.5, "Good", new Date(Date.now() - 3600e3));
  add("Estimate", "Float", 0);
  await server.start();
  console.log(`\nready ${server.certificateFile}`);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
