// modbus-serial as a PLC: node modbus_server.js PORT
// Prints "ready", then a line for each register that is written.
const { ServerTCP } = require("modbus-serial");

const holding = Buffer.alloc(400);
holding.writeFloatBE(229.01, 0);
holding.writeDoubleLE(-1234.5678, 4);
holding.writeBigInt64BE(-5000000000n, 12);
const HOLE = 12;

const vector = {
  getHoldingRegister: (address, unit, answer) =>
    address === HOLE
      ? answer({ modbusErrorCode: 2, msg: "no such register" })
      : answer(null, holding.readUInt16BE(2 * address)),
  getInputRegister: (address) => 350 + address,
  getCoil: (address) => address % 2 === 1,
  getDiscreteInput: (address) => address % 3 === 0,
  setRegister: (address, value) => {
    holding.writeUInt16BE(value, 2 * address);
    console.log(`${address}=${value}`);
  },
};
new ServerTCP(vector, { host: "127.0.0.1", port: Number(process.argv[2]), unitID: 3 }).on(
  "initialized",
  () => console.log("ready"),
);
