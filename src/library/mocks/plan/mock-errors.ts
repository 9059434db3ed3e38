import { type ErrorCode, MemvetError } from '../../../errors.ts'

/** The errors for a function that cannot be mocked. */

export const DISABLE_OPTIMISATION_HINT = 'Compile it with -O0, as memvet does unless "cflags" say otherwise.'

export function createMockError(name: string, reason: string, code: ErrorCode = 'UNSUPPORTED'): MemvetError {
  return new MemvetError(code, `${name} cannot be mocked: ${reason}`)
}

export function createVariableError(name: string): MemvetError {
  return createMockError(
    name,
    'it is a variable, not a function. If it holds a function pointer, assign a JS function to it.',
  )
}

export function createBoundCallError(name: string, libraryDescription: string): MemvetError {
  return createMockError(
    name,
    `any calls of it are bound or inlined inside ${libraryDescription}, where they cannot be caught. Have memvet build that library, with "sources" or "project", or mock a function that it imports.`,
  )
}
