import type { CType, FunctionType } from '../../values/c-type.ts'

/** A function's call signature, as C text. All pointers are `void *`, so many functions share a signature. */
export interface CallSignature {
  result: string
  parameters: string[]
  /** For a variadic function, how many of `parameters` come before the `...`. */
  fixed?: number
  /** An attribute's text, such as `__ms_abi__`. */
  convention?: string
  /** C definitions of the signature's types that the header does not define. */
  definitions?: string[]
}

/** The alignment of each value in an argument frame. */
export const FRAME_ALIGNMENT_BYTES = 16

/** Returns undefined if the result or a parameter has a type that cannot be passed. */
export function createSignature(type: FunctionType, variadicTypes: CType[] = []): CallSignature | undefined {
  const [result, ...parameters] = [
    type.result,
    ...type.parameters.map((parameter) => parameter.type),
    ...variadicTypes,
  ].map(({ spelling }) => spelling)
  if (!result || parameters.includes(undefined)) return undefined
  const fixed = type.variadic ? type.parameters.length : undefined
  const passed = [type.result, ...type.parameters.map((parameter) => parameter.type)]
  const definitions = [...new Set(passed.flatMap(({ definition }) => definition ?? []))]
  return { result, parameters: parameters as string[], fixed, convention: type.convention, definitions }
}

export function getSignatureKey({ result, parameters, fixed, convention }: CallSignature): string {
  return `${result}(${parameters.join()})${fixed ?? ''}${convention ?? ''}`
}

/** gcc requires this of a function with `no_caller_saved_registers`, since it cannot save the SSE and x87 registers. */
export const GCC_GENERAL_REGISTERS_ONLY = '__attribute__((__target__("general-regs-only")))'

/**
 * Every generated name starts with `memvet_`, to avoid collisions with the header's macros. The host's
 * calling convention is explicit, since `-mabi=ms` changes the default.
 */
export const GLUE_PRELUDE = `
#define MEMVET_ROOM(T) ((sizeof(T) + ${FRAME_ALIGNMENT_BYTES - 1}) / ${FRAME_ALIGNMENT_BYTES} * ${FRAME_ALIGNMENT_BYTES})
#define MEMVET_AT(T, offset) (((struct __attribute__((__packed__, __may_alias__)) { T memvet_v; } *)(memvet_frame + (offset)))->memvet_v)
#ifdef __x86_64__
#define MEMVET_HOST_ABI __attribute__((__sysv_abi__))
#else
#define MEMVET_HOST_ABI
#endif
#ifdef __clang__
#define MEMVET_SAVES_REGISTERS
#else
#define MEMVET_SAVES_REGISTERS ${GCC_GENERAL_REGISTERS_ONLY}
#endif
#define MEMVET_GLUE __attribute__((__no_sanitize__("address", "undefined"))) MEMVET_HOST_ABI
#define MEMVET_EXPORT __attribute__((__visibility__("default")))
MEMVET_EXPORT MEMVET_HOST_ABI void memvet_call_back(void *, char *, __SIZE_TYPE__, __SIZE_TYPE__);
`

/** Declares an enumerator for the frame offset of each parameter, followed by one for the result. */
function renderOffsetEnum({ parameters }: CallSignature): string {
  const enumerators = parameters.map(
    (type, index) => `${formatOffsetName(index + 1)} = ${formatOffsetName(index)} + MEMVET_ROOM(${type})`,
  )
  return `enum { ${[formatOffsetName(0), ...enumerators].join(', ')} }`
}

function formatOffsetName(index: number): string {
  return `memvet_at_${index}`
}

function renderConvention({ convention }: CallSignature): string {
  return convention ? `__attribute__((${convention})) ` : ''
}

/** Attributes for the definition of a function with `convention`. */
export function getDefinitionAttributes(convention: string | undefined): string {
  return convention?.includes('no_caller_saved_registers') ? 'MEMVET_SAVES_REGISTERS ' : ''
}

function renderParameterList(items: string[], fixed: number | undefined): string {
  return fixed === undefined ? items.join(', ') || 'void' : [...items.slice(0, fixed), '...'].join(', ')
}

/** One line of C that calls a function with the arguments in a frame, and stores its result there. */
export function renderTrampoline(name: string, signature: CallSignature): string {
  const { result, parameters, fixed } = signature
  const args = parameters.map((type, index) => `MEMVET_AT(${type}, ${formatOffsetName(index)})`)
  const pointerType = `${result} (${renderConvention(signature)}*)(${renderParameterList(parameters, fixed)})`
  const call = `((${pointerType})memvet_function)(${args.join(', ')})`
  const store = `__builtin_memcpy(memvet_frame + ${formatOffsetName(parameters.length)}, &memvet_result, sizeof memvet_result)`
  const body = result === 'void' ? call : `${result} memvet_result = ${call}; ${store}`
  return `MEMVET_GLUE static void ${name}(void *memvet_function, char *memvet_frame) { ${renderOffsetEnum(signature)}; ${body}; }`
}

function renderNamedParameters({ parameters }: CallSignature): string[] {
  return parameters.map((type, index) => `${type} memvet_${index}`)
}

/** One line of C that packs its arguments into a frame and calls back to Node for the result. */
export function renderCallbackRelay(name: string, signature: CallSignature): string {
  const { result, parameters } = signature
  const end = formatOffsetName(parameters.length)
  const resultSize = result === 'void' ? '0' : `sizeof(${result})`
  const statements = [
    renderOffsetEnum(signature),
    `char memvet_frame[${end} + ${resultSize} + 1] = {0}`,
    ...parameters.map(
      (type, index) => `__builtin_memcpy(memvet_frame + ${formatOffsetName(index)}, &memvet_${index}, sizeof(${type}))`,
    ),
    `memvet_call_back(memvet_id, memvet_frame, ${end}, ${resultSize})`,
    result === 'void' ? 'return' : `return MEMVET_AT(${result}, ${end})`,
  ]
  return `MEMVET_GLUE static ${result} ${name}(${['void *memvet_id', ...renderNamedParameters(signature)].join(', ')}) { ${statements.join('; ')}; }`
}

export function renderStubPrototype(name: string, signature: CallSignature): string {
  return `${renderConvention(signature)}${signature.result} ${name}(${renderParameterList(renderNamedParameters(signature), signature.fixed)})`
}

/** A function of the signature's own type, which passes `id` and its arguments to `relay`. */
export function renderCallbackStub(name: string, signature: CallSignature, relay: string, id: string): string {
  const args = [`(void *)${id}`, ...signature.parameters.map((_, index) => `memvet_${index}`)]
  return `${getDefinitionAttributes(signature.convention)}${renderStubPrototype(name, signature)} { ${signature.result === 'void' ? '' : 'return '}${relay}(${args.join(', ')}); }`
}
