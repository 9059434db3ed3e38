import type { BuiltLibrary } from '../../build/library.ts'
import { buildGlueLibrary } from '../../build/shim/glue-library.ts'
import {
  type CallSignature,
  FRAME_ALIGNMENT_BYTES,
  getDefinitionAttributes,
  getSignatureKey,
  renderStubPrototype,
} from '../../build/shim/signature.ts'

/** Generates the C stubs that receive the library's calls of a mocked function. */

/** The indexes of one stub's symbols in the address table of the shared object at `path`. */
export interface MockStub {
  path: string
  entry: number
  /** The stub's `struct memvet_switch`. */
  switch: number
  /** Variadic functions only: a forwarder that takes the fixed arguments and a `va_list *`, and calls the real one. */
  forward: number
}

/** A stub's frame holds a flag that a mock handled the call, the result, this call information, and the arguments. */
export const CALL_INFO = { returnAddress: 0, vaList: 8, size: FRAME_ALIGNMENT_BYTES }

const STUBS_PER_BANK = 16
const FLOAT_REGISTER_COUNT = 8
/** The number of variadic words to forward, first from the integer registers and then from the stack. */
const FORWARDED_WORD_COUNT = 32

/** `memvet_real` is stored inverted, so that a scan for the library's pointers to the function skips it. */
const PRELUDE = `
struct memvet_switch { unsigned long memvet_real, memvet_is_on; };
struct memvet_question { void *memvet_caller, *memvet_rest; };
static struct memvet_switch memvet_switches[${STUBS_PER_BANK}];`

/** With `checker: 'none'` all loads share one process, so no two hooks anywhere get the same stub. */
const allocatedStubCounts = new Map<string, number>()

export function allocateStub(library: BuiltLibrary, signature: CallSignature): MockStub {
  const count = allocatedStubCounts.get(getSignatureKey(signature)) ?? 0
  allocatedStubCounts.set(getSignatureKey(signature), count + 1)
  const firstIndex = 3 * (count % STUBS_PER_BANK)
  const path = buildBank(library, signature, Math.floor(count / STUBS_PER_BANK))
  return { path, entry: firstIndex, switch: firstIndex + 1, forward: firstIndex + 2 }
}

function buildBank(library: BuiltLibrary, signature: CallSignature, bank: number): string {
  const slots = Array.from({ length: STUBS_PER_BANK }, (_, slot) => ({ slot, name: `memvet_mock_${bank}_${slot}` }))
  const isVariadic = signature.fixed !== undefined
  const definitions = slots.flatMap(({ name, slot }) => [
    isVariadic ? generateForwarder(`${name}_forward`, slot, signature) : '',
    generateStub(name, slot, signature),
  ])
  const addresses = slots.flatMap(({ name, slot }) => [
    name,
    `&memvet_switches[${slot}]`,
    isVariadic ? `${name}_forward` : '0',
  ])
  return buildGlueLibrary(library, signature, [PRELUDE, ...definitions], addresses)
}

function listArgumentNames({ parameters }: CallSignature): string[] {
  return parameters.map((_, index) => `memvet_${index}`)
}

function formatRealCall(slot: number, signature: CallSignature, args: string[]): string {
  const pointerType = renderStubPrototype('(*)', signature)
  return `((${pointerType})~memvet_switches[${slot}].memvet_real)(${args.join(', ')})`
}

function formatReturn({ result }: CallSignature, expression: string): string {
  return result === 'void' ? `{ ${expression}; return; }` : `return ${expression};`
}

/** The stub calls back into Node. If it is disabled or no mock handles the call, it calls the real function. */
function generateStub(name: string, slot: number, signature: CallSignature): string {
  const { result, parameters, fixed } = signature
  const args = listArgumentNames(signature)
  const formatMember = (type: string, member: string): string =>
    `struct __attribute__((__packed__, __aligned__(${FRAME_ALIGNMENT_BYTES}))) { ${type} memvet_v; } ${member};`
  const frame = [
    formatMember('int', 'memvet_is_answered'),
    result === 'void' ? '' : formatMember(result, 'memvet_result'),
    formatMember('struct memvet_question', 'memvet_question'),
    ...parameters.map((type, index) => formatMember(type, `memvet_${index}`)),
  ]
  const values = ['__builtin_return_address(0)', fixed === undefined ? '0' : '&memvet_rest']
  const realCall =
    fixed === undefined
      ? formatRealCall(slot, signature, args)
      : `${name}_forward(${[...args, '&memvet_rest'].join(', ')})`
  return `__attribute__((__force_align_arg_pointer__)) static ${getDefinitionAttributes(signature.convention)}${renderStubPrototype(name, signature)} {
    ${fixed === undefined ? '' : `__builtin_va_list memvet_rest; __builtin_va_start(memvet_rest, ${args.at(-1)});`}
    struct { ${frame.join(' ')} } memvet_frame;
    __builtin_memset(&memvet_frame, 0, sizeof memvet_frame);
    memvet_frame.memvet_question.memvet_v = (struct memvet_question){ ${values.join(', ')} };
    ${args.map((arg) => `__builtin_memcpy(&memvet_frame.${arg}, &${arg}, sizeof ${arg});`).join(' ')}
    void *memvet_asked[${FRAME_ALIGNMENT_BYTES / 8}] = { &memvet_frame };
    if (memvet_switches[${slot}].memvet_is_on) memvet_call_back((void *)${name}, (char *)memvet_asked, ${FRAME_ALIGNMENT_BYTES}, 0);
    if (!memvet_frame.memvet_is_answered.memvet_v) ${formatReturn(signature, realCall)}
    ${result === 'void' ? '' : 'return memvet_frame.memvet_result.memvet_v;'}
  }`
}

/**
 * The forwarder needs no types: each integer register and stack word is passed in its original position. The doubles
 * are passed last, so that any that spill to the stack follow everything that the real function reads.
 */
function generateForwarder(name: string, slot: number, signature: CallSignature): string {
  const fixed = { ...signature, fixed: undefined, parameters: [...signature.parameters, '__builtin_va_list *'] }
  const words = Array.from({ length: FORWARDED_WORD_COUNT }, (_, index) => `memvet_words[${index}]`)
  const floats = Array.from({ length: FLOAT_REGISTER_COUNT }, (_, index) => `memvet_floats[${index}]`)
  return `static ${renderStubPrototype(name, fixed)} {
    __builtin_va_list memvet_rest;
    __builtin_va_copy(memvet_rest, *memvet_${signature.parameters.length});
    long memvet_words[${FORWARDED_WORD_COUNT}];
    double memvet_floats[${FLOAT_REGISTER_COUNT}];
    int memvet_i;
    for (memvet_i = 0; memvet_i < ${FORWARDED_WORD_COUNT}; memvet_i++) memvet_words[memvet_i] = __builtin_va_arg(memvet_rest, long);
    for (memvet_i = 0; memvet_i < ${FLOAT_REGISTER_COUNT}; memvet_i++) memvet_floats[memvet_i] = __builtin_va_arg(memvet_rest, double);
    ${formatReturn(signature, formatRealCall(slot, signature, [...listArgumentNames(signature), ...words, ...floats]))}
  }`
}
