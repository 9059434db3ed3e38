import { MemvetError } from '../errors.ts'
import { createCaller } from '../library/calls/function-caller.ts'
import { UndefinedSymbolError } from '../library/function-factory.ts'
import type { LoadedLibrary } from '../library/load.ts'
import { formatBriefValue, formatCount } from '../text.ts'
import { type FunctionType, getTypeSize } from '../values/c-type.ts'
import { getUninitialisedSize } from '../values/decode.ts'
import { getNativeReference, type NativeReference } from '../values/native-references.ts'
import type { Pointer } from '../values/pointer.ts'
import { hasElementType, isBinary } from '../values/typed-arrays.ts'

export type OutputArray = Int32Array | BigInt64Array | Float32Array | Float64Array

/** Takes its input arrays, and returns a list of its output arrays. */
export interface ArrayFunction {
  (...inputs: ArrayLike<number | bigint>[]): OutputArray[]
  /** Assign to these to override the declared array lengths. */
  inputLengths: number[]
  outputLengths: number[]
}

/** Indexed by the type codes in `sclib.h`. JS has no `long double`, so those elements are returned as doubles. */
const ELEMENT_TYPES = [
  ['int', Int32Array],
  ['long', BigInt64Array],
  ['float', Float32Array],
  ['double', Float64Array],
  ['long double', Float64Array],
] as const
type ElementType = (typeof ELEMENT_TYPES)[number]
type ArrayDirection = 'INPUT' | 'OUTPUT'

export function generateMetadataDeclarations(name: string): string {
  const tables = ['INPUT', 'OUTPUT'].map(
    (direction) => `_${name}_N_${direction}S_, _${name}_${direction}_LEN_[], _${name}_${direction}_TYPE_[]`,
  )
  return `extern int ${tables.join(', ')}; void ${name}();`
}

function readArrayMetadata(
  { library }: LoadedLibrary,
  name: string,
  direction: ArrayDirection,
): { lengths: number[]; elements: ElementType[] } {
  const macros = direction === 'INPUT' ? 'PYI and PYI_TYPES' : 'PYO and PYO_TYPES'
  try {
    const arrayCount: number = library[`_${name}_N_${direction}S_`]
    const [lengths = [], types = []] =
      arrayCount > 0
        ? ['LEN', 'TYPE'].map((table): number[] => library[`_${name}_${direction}_${table}_`].array(arrayCount))
        : []
    const invalidType = types.find((type) => !ELEMENT_TYPES[type])
    if (invalidType !== undefined)
      throw new MemvetError(
        'UNSUPPORTED',
        `${name}() gives ${invalidType} as a type in ${macros}. The types are INT, LINT, FLOAT, DOUBLE and LDOUBLE.`,
      )
    return { lengths, elements: types.map((type) => ELEMENT_TYPES[type] as ElementType) }
  } catch (error) {
    if (!(error instanceof UndefinedSymbolError)) throw error
    throw new MemvetError(
      'SYMBOL_NOT_FOUND',
      `The library does not describe a function ${name}: it lacks ${error.symbol}. Check the name, and put ${macros} from sclib.h above it.`,
    )
  }
}

export function createArrayFunction(loaded: LoadedLibrary, name: string): ArrayFunction {
  const { library, memory, session } = loaded
  const [inputs, outputs] = [readArrayMetadata(loaded, name, 'INPUT'), readArrayMetadata(loaded, name, 'OUTPUT')]
  const parameters = [
    ...outputs.elements.map(([type], index) => `${type} *out${index}`),
    ...inputs.elements.map(([type], index) => `const ${type} *in${index}`),
  ]
  const address = (): bigint => (getNativeReference(library[name]) as NativeReference).getLocation().address
  const call = createCaller(memory, {
    name,
    type: memory.parseType(`void (${parameters.join(', ') || 'void'})`) as FunctionType,
    address,
    settings: {},
  })

  const getValidatedLengths = (property: 'inputLengths' | 'outputLengths', expectedCount: number): number[] => {
    const lengths = Array.from(fn[property] ?? [])
    if (lengths.length === expectedCount && lengths.every((length) => Number.isInteger(length) && length >= 0))
      return lengths
    throw new RangeError(
      `${name}.${property} must be a list of ${formatCount(expectedCount, 'whole number')}, but is ${formatBriefValue(fn[property])}.`,
    )
  }
  const prepareInput = (values: ArrayLike<number | bigint>, index: number, length: number | undefined): unknown => {
    if (!Array.isArray(values) && !isBinary(values))
      throw new TypeError(
        `Input ${index} of ${name}() must be an array or a typed array, but got ${formatBriefValue(values)}.`,
      )
    if (values.length !== length) {
      throw new RangeError(
        `Input ${index} of ${name}() must have length ${length}, but has length ${values.length}. To change that, set ${name}.inputLengths.`,
      )
    }
    return Array.isArray(values) ||
      hasElementType(values as Uint8Array, memory.parseType((inputs.elements[index] as ElementType)[0]))
      ? values
      : Array.from(values)
  }
  const readOutput = (block: Pointer, index: number, args: unknown[]): OutputArray => {
    const { getLocation, target, length = 0 } = getNativeReference(block) as NativeReference
    const size = getTypeSize(target)
    const source = memory.read(getLocation(), length * size)
    const uninitialisedIndex = source.unset
      ? Array.from({ length }).findIndex(
          (_, elementIndex) => getUninitialisedSize({ type: target, offset: elementIndex * size }, source) > 0,
        )
      : -1
    if (uninitialisedIndex >= 0) {
      session.runOperation({ name, args }, (host) => {
        const stack = [host.monitor?.symbolizeAddress(address()) ?? []].flat()
        host.addFindings([
          {
            kind: 'uninitialised',
            what: `element ${uninitialisedIndex} of output ${index} was left uninitialised`,
            stack,
            related: [],
            rule: 'Memcheck:User',
          },
        ])
      })
    }
    const [type, TypedArrayClass] = outputs.elements[index] as ElementType
    return type === 'long double'
      ? Float64Array.from(block.array())
      : new TypedArrayClass(new Uint8Array(source.bytes).buffer)
  }

  const run = (...args: ArrayLike<number | bigint>[]): OutputArray[] => {
    if (args.length !== inputs.elements.length)
      throw new TypeError(
        `${name}() takes ${formatCount(inputs.elements.length, 'input array')}, but got ${args.length}.`,
      )
    const inputLengths = getValidatedLengths('inputLengths', inputs.elements.length)
    const preparedInputs = args.map((values, index) => prepareInput(values, index, inputLengths[index]))
    const blocks = getValidatedLengths('outputLengths', outputs.elements.length).map((length, index) =>
      library.$.new(`${outputs.elements[index]?.[0]}[]`, length),
    )
    call(...blocks, ...preparedInputs)
    const results = blocks.map((block, index) => readOutput(block, index, args))
    for (const block of blocks) library.$.free(block)
    return results
  }
  const fn: ArrayFunction = Object.assign(run, { inputLengths: inputs.lengths, outputLengths: outputs.lengths })
  return fn
}
