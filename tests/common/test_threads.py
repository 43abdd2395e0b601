"""The limit on the threads of BLAS."""

from threadpoolctl import threadpool_info, threadpool_limits

from gym_bistable.common.threads import one_blas_thread


def test_the_limit_on_blas_lasts_until_the_last_thread_leaves():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with one_blas_thread():  # which loads every BLAS that it limits
        first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
