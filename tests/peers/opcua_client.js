// node-opcua as a client of the runtime: node opcua_client.js URL FOLDER [secure]
// Prints one JSON object a line, and ends once its subscription has delivered a Bad value.
// With "secure" it prints its certificate's path first, and waits for a line before it connects.
const { once } = require("events");
const opcua = require("node-opcua");

const [url, folder, secure] = process.argv.slice(2);
const say = (message) => process.stdout.write(`\n${JSON.stringify(message)}\n`);
const shown = (data) => ({
  value: data.value.value,
  status: data.statusCode.name,
  time: data.sourceTimestamp.getTime() / 1000,
});

async function child(session, parent, name) {
  const { references } = await session.browse(parent);
  return references.find((reference) => reference.browseName.name === name);
}

async function main() {
  const certificates = new opcua.OPCUACertificateManager({
    rootFolder: folder,
    automaticallyAcceptUnknownCertificate: true,
  });
  const client = opcua.OPCUAClient.create({
    clientCertificateManager: certificates,
    connectionStrategy: { maxRetry: 0 },
    defaultTransactionTimeout: 60000,
    securityMode: secure ? "SignAndEncrypt" : "None",
    securityPolicy: secure ? "Basic256Sha256" : "None",
  });
  if (secure) {
    await certificates.initialize();
    await client.createDefaultCertificate();
    say({ certificate: client.certificateFile });
    await once(process.stdin, "data");
  }
  await client.connect(url);
  const session = await client.createSession();
  const read = (nodeId) => session.read({ nodeId, attributeId: opcua.AttributeIds.Value });

  const sensor = await child(session, "ObjectsFolder", "Mill1");
  const item = await child(session, sensor.nodeId, "PS");
  const range = (await read((await child(session, item.nodeId, "EURange")).nodeId)).value.value;
  const unit = await read((await child(session, item.nodeId, "EngineeringUnits")).nodeId);
  const history = await session.readHistoryValue(item.nodeId, new Date(0), new Date(), {
    returnBounds: false,
  });
  const call = await session.call({
    objectId: "ns=2;s=lightgcnet",
    methodId: "ns=2;s=lightgcnet.Status",
  });
  say({
    namespace: (await session.readNamespaceArray())[item.nodeId.namespace],
    id: item.nodeId.value,
    type: item.typeDefinition.value,
    range: [range.low, range.high],
    unit: unit.value.value.displayName.text,
    read: shown(await read(item.nodeId)),
    history: history.historyData.dataValues.map(shown),
    call: call.statusCode.name,
  });

  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    publishingEnabled: true,
  });
  const filter = new opcua.DataChangeFilter({
    trigger: opcua.DataChangeTrigger.StatusValue,
    deadbandType: opcua.DeadbandType.Absolute,
    deadbandValue: 1,
  });
  const monitored = await subscription.monitor(
    { nodeId: item.nodeId, attributeId: opcua.AttributeIds.Value },
    { samplingInterval: 0, queueSize: 10, filter },
    opcua.TimestampsToReturn.Both,
  );
  await new Promise((done) =>
    monitored.on("changed", (data) => {
      say(shown(data));
      if (data.statusCode.isBad()) done();
    }),
  );
  await session.close();
  await client.disconnect();
}

main().then(
  () => process.exit(0),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
