! The even and the odd ranks form members, and solve u' = -k u with k = 1 and 2.
#include <petsc/finclude/petscts.h>
module decay
  use petscts
  implicit none
  PetscScalar :: k
contains
  subroutine Rate(ts, time, u, out, context, ierr)
    TS :: ts
    PetscReal :: time
    Vec :: u, out
    PetscInt :: context
    PetscErrorCode :: ierr

    PetscCall(VecCopy(u, out, ierr))
    PetscCall(VecScale(out, -k, ierr))
  end subroutine Rate
end module decay

program ensemble
  use decay
  implicit none
  PetscInt, parameter :: unknowns = 1, unused = 0
  PetscReal, parameter :: step = 0.1d0
  PetscScalar, parameter :: one = 1
  TS :: ts
  Vec :: u, work
  PetscInt :: steps
  PetscScalar :: last
  PetscErrorCode :: ierr
  integer :: rank, member
  character(len=48) :: line

  call MPI_Init(ierr)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, ierr)
  member = 1 + mod(rank, 2)
  k = member
  steps = 7*member
  call MPI_Comm_split(MPI_COMM_WORLD, member, rank, PETSC_COMM_WORLD, ierr)
  PetscCallA(PetscInitialize(ierr))
  PetscCallA(VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, unknowns, u, ierr))
  PetscCallA(VecDuplicate(u, work, ierr))
  PetscCallA(VecSet(u, one, ierr))
  PetscCallA(TSCreate(PETSC_COMM_WORLD, ts, ierr))
  PetscCallA(TSSetRHSFunction(ts, work, Rate, unused, ierr))
  PetscCallA(TSSetTimeStep(ts, step, ierr))
  PetscCallA(TSSetMaxSteps(ts, steps, ierr))
  PetscCallA(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER, ierr))
  PetscCallA(TSSetFromOptions(ts, ierr))
  PetscCallA(TSSolve(ts, u, ierr))
  PetscCallA(VecSum(u, last, ierr))
  write (line, '(a, i0, a, f14.12, a)') 'member ', member, ' ends at ', last, new_line('a')
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, trim(line), ierr))
  PetscCallA(TSDestroy(ts, ierr))
  PetscCallA(VecDestroy(work, ierr))
  PetscCallA(VecDestroy(u, ierr))
  PetscCallA(PetscFinalize(ierr))
  call MPI_Barrier(MPI_COMM_WORLD, ierr)
  call MPI_Finalize(ierr)
end program ensemble
