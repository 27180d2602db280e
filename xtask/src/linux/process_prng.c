/* Rust's standard library imports ProcessPrng from bcryptprimitives.dll, which Wine 8 lacks.
   This stands in for that library until no supported system ships so old a Wine. */

#include <windows.h>
#include <ntsecapi.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(BYTE *data, SIZE_T size) {
    return size <= MAXDWORD && RtlGenRandom(data, (ULONG)size);
}
