import { type CType, type FunctionType, formatDeclaration, isCharacter } from '../../../src/entries/builds.ts'

/** Derives smoke tests from a header's names and types. Functions whose names suggest side effects are not called. */

export interface LibraryFunction {
  name: string
  type: FunctionType
  /** Whether the function is `static`, and so may be an internal helper of a single-header library. */
  isLocal: boolean
}

export interface SmokeTestTemplate {
  title: string
  /** The names that the test imports from the library. */
  imports: string[]
  setupLines: string[]
  /** A JS expression. Its value is bound to `result` for `teardownLines`. */
  call: string
  teardownLines: string[]
  /** With `made`, a null result is a failure. With `exact`, the test expects the value from the probe run. */
  result: 'made' | 'exact' | 'any'
  /** If no argument was guessed, a finding in the test is likely to be a real bug. */
  hasNoGuessedArguments: boolean
}

const CONSTRUCTOR_NAME = /new|create|alloc|init|empty|make/i
const DESTRUCTOR_NAME =
  /free|destroy|delete|release|close|unref|decref|dispose|clean_?up|fini|deinit|uninit|(_|[a-z])(end|clear|put)$/i
const INITIALISER_NAME = /(?<!de|un|re|De|Un|Re)(init|Init|INIT)(iali[sz]e)?_?$/
const INPUT_READER_NAME = /parse|decode|hash|crc|checksum|valid|len(gth)?$|bound$/i
const SIDE_EFFECT_NAME =
  /file|path|dir(?!ect)|open|sock|connect|host|url|thread|proc|window|device|server|shm|command|cmd|fd/i
const MAX_TEMPLATES_PER_KIND = 6

type Parameter = FunctionType['parameters'][number]

function getPointeeType(type: CType | undefined): CType | undefined {
  return type?.kind === 'pointer' ? type.target : undefined
}

function isCharPointer(type: CType): boolean {
  return type.kind === 'pointer' && isCharacter(type.target)
}

/** Identifies a handle type by the record that it points to, or else by its typedef name. */
function getHandleTypeId(type: CType | undefined): string | undefined {
  const target = getPointeeType(type)
  if (target?.kind === 'record') return target.id
  return target && (type?.aliases[0] ?? (target.kind === 'void' ? target.aliases[0] : undefined))
}

/** Returns the simplest argument for a parameter: no options, no allocator, and a small capacity. */
function getDefaultArgument({ name = '', type }: Parameter): string | undefined {
  if (type.kind === 'pointer') return 'null'
  if (type.kind === 'bool') return 'false'
  if (type.kind !== 'integer' && type.kind !== 'float') return undefined
  return /size|cap|count|len|^n$/i.test(name) ? '8' : '0'
}

function formatNewExpression(type: CType | undefined): string | undefined {
  const target = getPointeeType(type)
  return target?.kind === 'record' && target.size && !target.const ? `$.new('${formatDeclaration(target)}')` : undefined
}

function isInputBuffer({ type }: Parameter): boolean {
  const target = getPointeeType(type)
  return target?.const === true && (target.kind === 'void' || (target.kind === 'integer' && target.size === 1))
}

function getEmptyArgument(parameter: Parameter): string | undefined {
  if (isInputBuffer(parameter)) return isCharPointer(parameter.type) ? "''" : 'new Uint8Array(0)'
  return formatNewExpression(parameter.type) ?? getDefaultArgument({ type: parameter.type })
}

/** Returns `undefined` if one of `values` could not be guessed. */
function formatCall(name: string, values: (string | undefined)[]): string | undefined {
  return values.includes(undefined) ? undefined : `${name}(${values.join(', ')})`
}

function getCommonPrefixLength(a: string, b: string): number {
  const index = [...a].findIndex((character, position) => character !== b[position])
  return index < 0 ? a.length : index
}

/** Returns the most likely destructor among the functions whose only parameter is `handle`. */
function findDestructor(
  constructorName: string,
  handle: string | undefined,
  functions: LibraryFunction[],
): string | undefined {
  const isDestructor = ({ name, type: { parameters } }: LibraryFunction): boolean =>
    DESTRUCTOR_NAME.test(name) && parameters.length === 1 && getHandleTypeId(parameters[0]?.type) === handle
  const scoreName = (name: string): number =>
    getCommonPrefixLength(name, constructorName) + 3 * Number(/free|destroy|delete/i.test(name)) - name.length / 100
  const names = handle ? functions.filter(isDestructor).map(({ name }) => name) : []
  return names.sort((a, b) => scoreName(b) - scoreName(a))[0]
}

function createConstructorTest(
  { name, type }: LibraryFunction,
  functions: LibraryFunction[],
): SmokeTestTemplate | undefined {
  const handle = getHandleTypeId(type.result)
  if (!CONSTRUCTOR_NAME.test(name) || type.parameters.some((parameter) => getHandleTypeId(parameter.type) === handle))
    return undefined
  const free = findDestructor(name, handle, functions)
  // A `char *` that is a handle must not be copied into a JS string.
  const isRaw = isCharPointer(type.result)
  const call = formatCall(isRaw ? `$.raw.${name}` : name, type.parameters.map(getDefaultArgument))
  if (!free || !call) return undefined
  const title = `${free} frees what ${name} made`
  const hasNoGuessedArguments = type.parameters.length === 0 && /free|destroy|delete/i.test(free)
  return {
    title,
    imports: [isRaw ? '$' : name, free],
    setupLines: [],
    call,
    teardownLines: [`${free}(result)`],
    result: 'made',
    hasNoGuessedArguments,
  }
}

function createInitialiserTest(
  { name, type }: LibraryFunction,
  functions: LibraryFunction[],
): SmokeTestTemplate | undefined {
  const [first, ...rest] = type.parameters
  const state = formatNewExpression(first?.type)
  const call = formatCall(name, ['state', ...rest.map(getDefaultArgument)])
  if (!INITIALISER_NAME.test(name) || !state || !call) return undefined
  const free = findDestructor(name, getHandleTypeId(first?.type), functions)
  return {
    title: free ? `${free} undoes ${name}` : `${name} sets up its struct`,
    imports: ['$', name, ...(free ? [free] : [])],
    setupLines: [`const state = ${state}`],
    call,
    teardownLines: free ? [`${free}(state)`] : [],
    result: 'exact',
    hasNoGuessedArguments: false,
  }
}

function createSingleCallTest(
  name: string,
  title: string,
  call: string | undefined,
  result: SmokeTestTemplate['result'],
): SmokeTestTemplate | undefined {
  if (!call) return undefined
  const imports = call.includes('$.') ? ['$', name] : [name]
  return {
    title: `${name} ${title}`,
    imports,
    setupLines: [],
    call,
    teardownLines: [],
    result,
    hasNoGuessedArguments: false,
  }
}

function createVersionTest({ name, type }: LibraryFunction): SmokeTestTemplate | undefined {
  const isQuery = /version/i.test(name) && !/set|print|check/i.test(name) && type.parameters.length === 0
  return isQuery ? createSingleCallTest(name, 'tells the version', `${name}()`, 'any') : undefined
}

function createEmptyInputTest(
  { name, type }: LibraryFunction,
  functions: LibraryFunction[],
): SmokeTestTemplate | undefined {
  const { parameters } = type
  const values = parameters.map(getEmptyArgument)
  // Some parsers modify their input in place, and so take a non-const string.
  const isInPlace =
    /parse/i.test(name) && parameters[0] && isCharPointer(parameters[0].type) && !parameters.some(isInputBuffer)
  if (isInPlace) values[0] = "$.new('char[]', '')"
  const hasResourceParameter = parameters.some((parameter) => SIDE_EFFECT_NAME.test(parameter.name ?? ''))
  if (!INPUT_READER_NAME.test(name) || !(isInPlace || parameters.some(isInputBuffer)) || hasResourceParameter)
    return undefined
  const template = createSingleCallTest(name, 'copes with empty input', formatCall(name, values), 'exact')
  const free = isCharPointer(type.result) ? undefined : findDestructor(name, getHandleTypeId(type.result), functions)
  return template && free
    ? { ...template, imports: [...template.imports, free], teardownLines: [`if (result) ${free}(result)`] }
    : template
}

function createGetterTest({ name, type: { parameters, result } }: LibraryFunction): SmokeTestTemplate | undefined {
  const isQuery = /get(?!c|line|pass|key)|count|size|default|supported/i.test(name) && parameters.length === 0
  return isQuery && result.kind !== 'void' ? createSingleCallTest(name, 'answers', `${name}()`, 'any') : undefined
}

function createFreeNullTest({ name, type: { parameters } }: LibraryFunction): SmokeTestTemplate | undefined {
  const isFree = /free/i.test(name) && parameters.length === 1 && parameters[0]?.type.kind === 'pointer'
  return isFree ? createSingleCallTest(name, 'takes NULL, as free does', `${name}(null)`, 'any') : undefined
}

function createErrorStringTest({ name, type: { parameters, result } }: LibraryFunction): SmokeTestTemplate | undefined {
  const takesCode = parameters.length === 1 && parameters[0]?.type.kind === 'integer'
  if (!/err|name|str/i.test(name) || !takesCode || !isCharPointer(result) || !getPointeeType(result)?.const)
    return undefined
  return createSingleCallTest(name, 'describes a code', `${name}(0)`, 'any')
}

/** Returns the prefix of most function names, such as `utf8proc_`, which says nothing about a function's purpose. */
function findCommonPrefix(functions: LibraryFunction[]): string {
  const prefixes = functions.map(({ name }) => /^[a-z\d]+_/i.exec(name)?.[0] ?? '')
  const isCommon = (prefix: string): boolean =>
    prefixes.filter((other) => other === prefix).length > functions.length / 2
  return (functions.length > 2 && [...new Set(prefixes)].find(isCommon)) || ''
}

/** Returns templates, best first. `headerFunctionNames` lists the functions that the selected header declares. */
export function createSmokeTestTemplates(
  functions: LibraryFunction[],
  headerFunctionNames: string[],
): SmokeTestTemplate[] {
  const prefix = findCommonPrefix(functions)
  const safeFunctions = functions.filter(
    ({ name, type }) => !SIDE_EFFECT_NAME.test(name.replace(prefix, '')) && !name.startsWith('_') && !type.variadic,
  )
  const entryPoints = functions.every(({ isLocal }) => isLocal)
    ? safeFunctions
    : safeFunctions.filter(({ isLocal }) => !isLocal)
  // A vendored helper has a different name prefix from the header's own functions.
  const getNamePrefix = (name: string): string => name.slice(0, 3).toLowerCase()
  const headerPrefixes = headerFunctionNames.map(getNamePrefix)
  const getVendoredPenalty = ({ name }: LibraryFunction): number =>
    Number(!name.startsWith(prefix) || !headerPrefixes.includes(getNamePrefix(name)))
  // Functions with short names tend to be the core of the API.
  const rankedFunctions = entryPoints.toSorted(
    (a, b) =>
      getVendoredPenalty(a) - getVendoredPenalty(b) ||
      a.type.parameters.length - b.type.parameters.length ||
      a.name.length - b.name.length,
  )
  return [
    createConstructorTest,
    createInitialiserTest,
    createVersionTest,
    createEmptyInputTest,
    createErrorStringTest,
    createGetterTest,
    createFreeNullTest,
  ].flatMap((createTemplate) => {
    const templates = rankedFunctions.flatMap((libraryFunction) => createTemplate(libraryFunction, safeFunctions) ?? [])
    return templates.sort((a, b) => b.teardownLines.length - a.teardownLines.length).slice(0, MAX_TEMPLATES_PER_KIND)
  })
}
