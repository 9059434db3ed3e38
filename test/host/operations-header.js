// Writes the C side of the wire protocol from its definition.
import {
  BULK,
  CALLBACK_RETURN,
  CENSUS,
  COPY,
  EVENTS,
  FLAG,
  HEAP,
  LENGTH_PREFIX,
  MESSAGE,
  OPERATIONS,
  ORDER,
  PURPOSE,
  RESULT,
  TRAIT,
  WAY,
} from '../../src/forkserver/protocol.ts'

const ENUMS = { MESSAGE, FLAG, PURPOSE, COPY, RESULT, CENSUS, HEAP, TRAIT, WAY, BULK }

/** For each field type: its C type, its reader, and its writer if one call can write it. */
const C_TYPES = {
  integer: ['uint32_t ', '(uint32_t)read_integer', 'write_integer'],
  count: ['uint64_t ', 'read_integer', 'write_wide'],
  flag: ['bool ', 'read_integer', 'write_integer'],
  address: ['void *', 'read_address', 'write_address'],
  addresses: ['Bytes ', 'read_bytes'],
  bytes: ['Bytes ', 'read_bytes'],
  optionalBytes: ['Bytes ', 'read_bytes'],
  payload: ['Bytes ', 'read_payload'],
  text: ['const char *', 'read_text'],
}
/** A list field decodes to its length. Its records are read individually. */
const LIST = ['size_t ', 'read_array']

const toSnakeCase = (name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`)
const toUpperSnakeCase = (name) => toSnakeCase(name).toUpperCase()
const toPascalCase = (name) => name[0].toUpperCase() + name.slice(1)
const indentLines = (lines) => lines.map((line) => `  ${line}\n`).join('')

function describeFields(fields) {
  return Object.entries(fields).map(([name, type]) => {
    const [cType, read, write] = Array.isArray(type) ? LIST : C_TYPES[type]
    return { name: toSnakeCase(name), declaration: cType + toSnakeCase(name), read, write }
  })
}

function findListField(fields) {
  return Object.values(fields).find(Array.isArray)?.[0]
}

function generateEnum(members) {
  return `enum {\n${indentLines(members.map((member) => `${member},`))}};`
}

function generateReader(name, fields, firstSteps = []) {
  const members = describeFields(fields)
  if (members.length === 0) return []
  const steps = [
    `${toPascalCase(name)} fields;`,
    ...firstSteps,
    ...members.map((member) => `fields.${member.name} = ${member.read}(reader);`),
    'require_intact(reader);',
    'return fields;',
  ]
  const item = findListField(fields)
  return [
    `typedef struct {\n${indentLines(members.map(({ declaration }) => `${declaration};`))}} ${toPascalCase(name)};`,
    `static inline ${toPascalCase(name)} read_${toSnakeCase(name)}(Reader *reader) {\n${indentLines(steps)}}`,
    ...(item ? generateReader(`${name}Item`, item, ['read_array(reader);']) : []),
  ]
}

function generateWriter(name, fields, opening = 'begin_message(') {
  const members = describeFields(fields)
  const firstSteps = opening ? [`${opening}${members.length});`] : []
  if (members.every(({ write }) => write)) {
    const parameters = members.map(({ declaration }) => declaration).join(', ') || 'void'
    const steps = [...firstSteps, ...members.map((member) => `${member.write}(&outgoing, ${member.name});`)]
    return [`static inline void write_${toSnakeCase(name)}(${parameters}) {\n${indentLines(steps)}}`]
  }
  const item = findListField(fields)
  const comment = `/* The caller then writes: ${members.map((member) => member.name).join(', ')}. */`
  return [
    `${comment}\nstatic inline void begin_${toSnakeCase(name)}(void) { ${firstSteps} }`,
    ...(item ? generateWriter(`${name}Item`, item, 'write_array(&outgoing, ') : []),
  ]
}

function generateHandlerList(macro, needsProcess) {
  const names = Object.keys(OPERATIONS).filter((name) => Boolean(OPERATIONS[name].needsProcess) === needsProcess)
  return [
    `#define ${macro}(X)`,
    ...names.map((name) => `  X(OP_${toUpperSnakeCase(name)}, handle_${toSnakeCase(name)})`),
  ].join(' \\\n')
}

export function generateOperationsHeader() {
  const parts = [
    '/* Generated from src/forkserver/protocol.ts by `npm run protocol`. Do not edit. protocol.h includes it. */',
    `enum { LENGTH_PREFIX = ${LENGTH_PREFIX}, STATUS_FIELDS = ${Object.keys(EVENTS.status).length} };`,
    generateEnum([...Object.keys(OPERATIONS), 'callbackReturn'].map((name) => `OP_${toUpperSnakeCase(name)}`)),
    ...Object.entries(ENUMS).map(([group, members]) =>
      generateEnum(Object.entries(members).map(([name, value]) => `${group}_${toUpperSnakeCase(name)} = ${value}`)),
    ),
    generateHandlerList('EACH_COMMON_OPERATION', false),
    generateHandlerList('EACH_PROCESS_OPERATION', true),
    ...Object.entries(OPERATIONS).flatMap(([name, { request, reply }]) => [
      ...generateReader(`${name}Request`, request),
      ...generateWriter(`${name}Reply`, reply),
    ]),
    ...generateReader('order', ORDER, ['read_array(reader);']),
    ...generateReader('callbackReturn', CALLBACK_RETURN),
    ...generateWriter('greeting', EVENTS.greeting),
    ...generateWriter('callback', EVENTS.callback),
    ...generateWriter('status', EVENTS.status, ''),
  ]
  return `${parts.join('\n\n')}\n`
}
