import { MsgpackReader, MsgpackWriter } from './msgpack.ts'
import {
  BULK,
  CALLBACK_RETURN,
  type CallbackReturn,
  EVENTS,
  type Fields,
  LENGTH_PREFIX,
  OPERATIONS,
  type OperationName,
  ORDER,
  type Request,
  type Status,
  type SupervisorRequest,
  type Values,
} from './protocol.ts'

/** Turns the protocol's named fields into bytes, and back. */

/** A request to a host, a callback's return, or a request to the supervisor. */
export interface OutgoingMessage {
  /** The opcode. A request to the supervisor has none. */
  readonly code?: number
  readonly fields: Fields
  readonly values: object
}

export interface IncomingMessage {
  /** Positional values, which `readFields` maps to names. */
  fields: unknown[]
  status: Status
}

const OPERATION_NAMES = Object.keys(OPERATIONS) as OperationName[]
const OPCODES = new Map(OPERATION_NAMES.map((name, code) => [name, code]))
const CALL_OPCODE = OPCODES.get('call')
const writer = new MsgpackWriter()

/** The host reads strings in place, so they carry their NUL. */
export function toCString(text: string): Buffer {
  return Buffer.from(`${text}\0`)
}

function writeField(type: Fields[string], value: unknown, bulk: Buffer[] | undefined): void {
  if (type === 'integer' || type === 'count' || type === 'flag') writer.writeNumber(Number(value))
  else if (type === 'address') writer.writeUint64(value as bigint)
  else if (type === 'addresses') writer.writeBytes(new Uint8Array(BigUint64Array.from(value as bigint[]).buffer))
  else if (type === 'text') writer.writeBytes(toCString(value as string))
  else if (typeof type !== 'string') {
    writer.writeArrayHeader((value as object[]).length)
    for (const values of value as object[]) writeRecord({ fields: type[0], values }, bulk)
  } else if (type === 'payload' && bulk && (value as Buffer).length >= BULK.least) {
    writer.writeNumber((value as Buffer).length)
    bulk.push(value as Buffer)
  } else writer.writeBytes(value as Buffer | null)
}

function writeRecord({ code, fields, values }: OutgoingMessage, bulk: Buffer[] | undefined): void {
  writer.writeArrayHeader(Object.keys(fields).length + (code === undefined ? 0 : 1))
  if (code !== undefined) writer.writeNumber(code)
  for (const name in fields) writeField(fields[name] as Fields[string], values[name as keyof object], bulk)
}

function decodeField(type: Fields[string], value: unknown): unknown {
  switch (type) {
    case 'count':
      return Number(value)
    case 'addresses':
      return [...new BigUint64Array(Uint8Array.from(value as Buffer).buffer)]
    default:
      return typeof type === 'string' ? value : (value as unknown[][]).map((item) => readFields(type[0], item))
  }
}

export function readFields<F extends Fields>(fields: F, list: unknown[], first = 0): Values<F> {
  const values: Record<string, unknown> = {}
  let index = first
  for (const name in fields) values[name] = decodeField(fields[name] as Fields[string], list[index++])
  return values as Values<F>
}

export function toRequest<Name extends OperationName>(name: Name, values: Request<Name>): OutgoingMessage {
  return { code: OPCODES.get(name), fields: OPERATIONS[name].request, values }
}

export function toCallbackReturn(values: CallbackReturn): OutgoingMessage {
  return { code: OPERATION_NAMES.length, fields: CALLBACK_RETURN, values }
}

export function toSupervisorRequest(values: SupervisorRequest): OutgoingMessage {
  return { fields: ORDER, values }
}

export function getOperationName({ code }: OutgoingMessage): OperationName {
  return OPERATION_NAMES[code as number] as OperationName
}

export function isCall(message: OutgoingMessage): message is OutgoingMessage & { values: Request<'call'> } {
  return message.code === CALL_OPCODE
}

/** The returned bytes are valid until the next call. Payloads to send after them are appended to `bulk`, if given. */
export function encodeMessage(message: OutgoingMessage, bulk?: Buffer[]): Buffer {
  writer.reset(LENGTH_PREFIX)
  writeRecord(message, bulk)
  if (bulk?.length) writer.writeRaw(new Uint8Array(BULK.firstRead))
  const bytes = writer.getBytes()
  bytes.writeUInt32LE(bytes.length - LENGTH_PREFIX, 0)
  return bytes
}

/** `bulk` holds the payloads that preceded the message. */
export function decodeMessage(bytes: Buffer, bulk: Buffer[] = []): IncomingMessage {
  const list = new MsgpackReader(bytes, bulk).readValue() as [unknown[], ...number[]]
  return { fields: list[0], status: readFields(EVENTS.status, list, 1) }
}
