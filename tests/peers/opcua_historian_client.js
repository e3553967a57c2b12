// node-opcua as a historian: node opcua_historian_client.js URL FOLDER START_SECONDS
// Prints one JSON object a line: its certificate's path, then (after a line of input) what it
// found, then each value of PS. After a second line it prints the history from START_SECONDS on.
const { X509Certificate } = require("crypto");
const { once } = require("events");
const { isIP } = require("net");
const opcua = require("node-opcua");

const [url, folder, start] = process.argv.slice(2);
const say = (message) => process.stdout.write(`\n${JSON.stringify(message)}\n`);
const nodeId = "ns=2;s=Mill1.PS";

// node-opcua compares the endpoint's URL, but not the certificate's names; OpenSSL does that here.
function isNamed(der) {
  const certificate = new X509Certificate(der);
  const host = /\/\/([^:]+):/.exec(url)[1];
  return Boolean(isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host));
}

async function pagesOfChildren(session) {
  session.requestedMaxReferencesPerNode = 2;
  let result = await session.browse(nodeId);
  const pages = [result.references];
  while (result.continuationPoint) {
    result = await session.browseNext(result.continuationPoint, false);
    pages.push(result.references);
  }
  return pages;
}

async function readWindow(session, from, to) {
  const [startTime, endTime] = [from, to].map((at) => new Date(1000 * (Number(start) + at)));
  const options = { returnBounds: false, numValuesPerNode: 3 };
  const values = [];
  let continuationPoint;
  do {
    const wanted = { nodeId, continuationPoint };
    const result = await session.readHistoryValue(wanted, startTime, endTime, options);
    values.push(...result.historyData.dataValues.map((data) => data.value.value));
    continuationPoint = result.continuationPoint;
  } while (continuationPoint);
  return values;
}

async function main() {
  const certificates = new opcua.OPCUACertificateManager({
    rootFolder: folder,
    automaticallyAcceptUnknownCertificate: true,
  });
  const client = opcua.OPCUAClient.create({
    clientCertificateManager: certificates,
    connectionStrategy: { initialDelay: 50, maxDelay: 200, maxRetry: 100 },
    defaultTransactionTimeout: 60000,
    endpointMustExist: true,
    securityMode: "SignAndEncrypt",
    securityPolicy: "Aes256_Sha256_RsaPss",
  });
  await certificates.initialize();
  await client.createDefaultCertificate();
  say({ certificate: client.certificateFile });
  await once(process.stdin, "data");
  await client.connect(url);
  const session = await client.createSession();
  const sessionId = session.sessionId.toString();
  const pages = await pagesOfChildren(session);

  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 20000,
    requestedMaxKeepAliveCount: 2,
    publishingEnabled: true,
  });
  const monitored = await subscription.monitor(
    { nodeId, attributeId: opcua.AttributeIds.Value },
    { samplingInterval: 5000, queueSize: 1 },
    opcua.TimestampsToReturn.Both,
    opcua.MonitoringMode.Sampling,
  );
  monitored.on("changed", (data) => say({ value: data.value.value }));
  const changed = await subscription.modify({
    requestedPublishingInterval: 50,
    requestedMaxKeepAliveCount: 200,
    requestedLifetimeCount: 6000,
  });
  const item = await monitored.modify({ samplingInterval: 0, queueSize: 100 });
  say({
    named: isNamed(session.serverCertificate),
    children: pages.flat().map((reference) => reference.browseName.name),
    largestPage: Math.max(...pages.map((page) => page.length)),
    interval: changed.revisedPublishingInterval,
    sampling: item.revisedSamplingInterval,
  });
  await monitored.setMonitoringMode(opcua.MonitoringMode.Reporting);

  await once(process.stdin, "data");
  const history = [];
  for (let from = 0; from < 35; from += 7) {
    history.push(...(await readWindow(session, from, from + 7)));
  }
  say({ history, sameSession: session.sessionId.toString() === sessionId });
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
