import { toPrintable } from '../findings/format-findings.ts'

/** Escapes `text` for HTML or XML, as element content or as an attribute value. */
export function escapeMarkup(text: unknown): string {
  return toPrintable(String(text))
    .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)
    .replace(/\p{Surrogate}|[\ufffe\uffff]/gu, '\ufffd')
}
